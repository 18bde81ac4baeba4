"""The napari plugin: a dock widget over `td.restore`.

napari finds it through `napari.yaml`. Qt is imported only when the widget is made, so these modules import
without it. torch is imported by the first run, on its own thread.
"""
