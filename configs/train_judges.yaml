# scripts/train_judges.py
format: 1
seed: 1
voice_steps: 6000 # of the encoder of voices
voice_learning_rate: 0.008
scenes: 2400 # about 2 MB each, on disk
epochs: 12 # of the judge of turns
later_scenes: 2700 # usual, hard and stereo ones. It goes on with these, and with a third of the first ones.
later_epochs: 4
pair_steps: 12000 # of the judge of speakers
learning_rate: 0.003
