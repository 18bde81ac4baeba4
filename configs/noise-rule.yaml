# The rule for how far to trust the data. Labelling the cases takes about two hours of one core, and the fit minutes.
model:
  class_path: RuleFit
data:
  chunks: {signals: 161, images: 663, volumes: 95, cheap: 1037, cameras: 25, shaken: 107, scattered: 218, refined: 41}
trainer:
  max_steps: 4000
fine_tuning:
  model:
    init_args: {learning_rate: 0.001}
