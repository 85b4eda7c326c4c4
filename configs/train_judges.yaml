# scripts/train_judges.py
format: 1
seed: 1
voice_steps: 9000 # of the encoder of voices
voice_learning_rate: 0.008
scenes: 3600 # about 2 MB each, on disk
epochs: 12 # of the classifier of turns
crowded_scenes: 2000 # short ones, of many people at once in noise. It then goes on with these and the first ones.
later_epochs: 5
pair_steps: 12000 # of the classifier of speakers
learning_rate: 0.003
