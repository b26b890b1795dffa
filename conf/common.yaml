# The keys of every verb. docs/configuration.md explains them all.
defaults:
  - data: default
  - reward: null  # Empty places, so that any verb can take its data from an experiment that fills them.
  - optimizer: null
  - _self_

output: null  # The folder to write; by default a new one under runs/.
overwrite: false  # Replace an earlier run in that folder.
resume: false  # Continue an unfinished run, and leave a finished one alone.
seed: 0
threads: null  # By default as many as torch takes.
