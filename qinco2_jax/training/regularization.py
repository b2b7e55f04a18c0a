def adapt(mixing, held_out, seen):
    return mixing
