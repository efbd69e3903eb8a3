power: 1.0
bins_per_octave: null
n_mels: null
