# Magnitudes on a logarithmic axis, where a change of pitch is a shift.
power: 1.0
bins_per_octave: 36
n_mels: null
