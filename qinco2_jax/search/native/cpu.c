/* Which instruction sets this processor and its operating system allow. */
#include "kernels.h"

const Kernels *kernels = &portable_kernels;

#ifdef __x86_64__
#include <cpuid.h>

static bool has_all(unsigned features, unsigned wanted) { return (features & wanted) == wanted; }

/* Writes the sets that beat the portable one, the fastest first, and returns their number. */
static int faster_sets(const Kernels **sets) {
  unsigned a, b, c, d, saved, count = 0;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_FMA | bit_F16C)) return 0;
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0)); /* which registers the system preserves */
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
  if (has_all(saved, 0xE6) && has_all(b, bit_AVX512F | bit_AVX512BW | bit_AVX512DQ) &&
      has_all(c, bit_AVX512VBMI | bit_AVX512VNNI))
    sets[count++] = &avx512_kernels;
  if (has_all(saved, 0x6) && has_all(b, bit_AVX2)) sets[count++] = &avx2_kernels;
  return (int)count;
}
#else
static int faster_sets(const Kernels **sets) {
#ifdef __aarch64__
  sets[0] = &neon_kernels;
#endif
  return sets[0] != NULL;
}
#endif

static const Kernels *numbered(int64_t number) {
  const Kernels *sets[3] = {NULL};
  int count = faster_sets(sets);
  sets[count] = &portable_kernels;
  return number >= 0 && number <= count ? sets[number] : NULL;
}

const char *qj_instruction_set(int64_t number) {
  return numbered(number) ? numbered(number)->name : NULL;
}

void qj_use_instruction_set(int64_t number) {
  if (numbered(number)) kernels = numbered(number);
}
