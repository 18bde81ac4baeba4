# The rule for how far to trust the data. Labelling the cases takes under three hours of one core, and the fit minutes.
model:
  class_path: RuleFit
data:
  chunks:
    signals: 147
    images: 240
    volumes: 70
    stars: 240
    stacks: 70
    cheap: 864
    cameras: 20
    patterned: 32
    textured: 150
    shaken: 60
    scattered: 130
    refined: 22
  validation_share: 0.06
trainer:
  max_steps: 6000
fine_tuning:
  model:
    init_args: {learning_rate: 0.001}
