task: crane.py
method: guarded
episodes: 10
caution:
  c1: 1000
