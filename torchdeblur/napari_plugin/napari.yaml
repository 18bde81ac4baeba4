name: torchdeblur
display_name: torchdeblur
categories: [Image Processing]
contributions:
  commands:
    - id: torchdeblur.restore
      title: Restore a blurred image
      python_name: torchdeblur.napari_plugin.panel:make_widget
  widgets:
    - command: torchdeblur.restore
      display_name: Restore
