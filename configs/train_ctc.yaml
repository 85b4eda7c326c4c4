# Settings of scripts/train_ctc.py.
format: 1
seed: 0
steps: 500
batch_size: 2 # per process
seconds: 4.0 # of an utterance. Longer ones are cut up in a plain folder, and left out of a Lhotse or Kaldi set.
utterances: 700 # that are drawn from, or 0 for all. What the recogniser makes of each clean one is kept.
rooms: 0 # simulated, or 0 for a new one every time
learning_rate: 0.001
save_every: 50
precision: float32 # or bfloat16 or float16, for mixed precision
recognizer: facebook/wav2vec2-base-960h # on Hugging Face, or a folder
recognizer_learning_rate: 0.0 # 0 keeps it frozen
ctc_weight: 0.1
feature_weight: 1.0 # of the early layers' distance from those for the clean utterance
n_iter: 0 # of the front end, or 0 for its default
revision: 5
