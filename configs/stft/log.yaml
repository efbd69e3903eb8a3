# Magnitudes on a logarithmic axis, where a change of pitch is a shift.
power: 1.0
bins_per_octave: 36
window_ms: 92.88  # 4096 samples at 44.1 kHz; half of it gives octave errors
