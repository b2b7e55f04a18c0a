float:
  any:
    - name: qinco2
      module: ann_benchmarks.algorithms.qinco2  # for VIBE: vibe.algorithms.qinco2
      constructor: Qinco2
      docker_tag: ann-benchmarks-qinco2
      singularity_image: qinco2
      base_args: ["@metric"]
      disabled: false
      run_groups:
        codes:
          args: [[32, 96], [false]]  # code_size, exact
          query_args: [[8, 32, 128, 512]]  # nprobe
        exact:
          args: [[32, 96], [true]]
          query_args: [[8, 32, 128, 512], [20, 40, 160]]  # nprobe, shortlist for ten results
