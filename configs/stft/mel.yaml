# The power in mel bands, as torchaudio's MelSpectrogram gives it.
power: 2.0
n_mels: 128
bins_per_octave: null
