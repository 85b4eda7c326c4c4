# Settings of scripts/train_ctc.py.
format: 1
seed: 0
steps: 300
batch_size: 4 # per process
seconds: 6.0 # longer utterances are left out
learning_rate: 0.002
save_every: 50
rooms: 20
n_iter: 3
