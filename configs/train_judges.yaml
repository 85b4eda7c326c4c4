# scripts/train_judges.py
format: 1
seed: 1
scenes: 2400 # about 2 MB each, on disk
epochs: 12 # of the judge of turns
hard_scenes: 900 # it then goes on with these, and with a third of the first ones
hard_epochs: 5
pair_steps: 8000 # of the judge of speakers
learning_rate: 0.003
