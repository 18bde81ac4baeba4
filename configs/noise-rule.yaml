# The rule for how far to trust the data. Labelling the cases takes about two hours of one core, and the fit minutes.
model:
  class_path: RuleFit
data:
  chunks: {signals: 150, images: 600, volumes: 100, cheap: 700, cameras: 28, shaken: 130, scattered: 200, refined: 45}
trainer:
  max_steps: 3000
fine_tuning:
  model:
    init_args: {learning_rate: 0.001}
