# Adapt a solver to blurred stacks whose PSF is known, with no sharp ones. It needs --data and --data.psf,
# and is at its best with --from a result of unrolled-stacks.
model:
  class_path: SelfSupervised
  init_args:
    solver:
      class_path: torchdeblur.UnrolledNet
      init_args:
        denoiser:
          class_path: torchdeblur.priors.Denoiser
          init_args: {widths: [20, 32], dims: 3}
        noise: poisson
        stages: 5
        inner_steps: 3
        learnable: true
    learning_rate: 0.02
    network_rate: 0.004
data:
  sharp: false
  depth: 20
  crop: 40
  batch_size: 1
  batches: 50
  validation_batches: 4
trainer:
  max_steps: 400
fine_tuning:
  model:
    init_args: {network_rate: 0.0005}
