"""The dock widget: which layer and PSF to use, the buttons, and what a run reports."""

from dataclasses import replace
from typing import Any

from .._utils.errors import InputError
from ..pipeline.psf_notation import FORMS
from .form import Form
from .layers import as_image, in_view, placed_on
from .run import Run, failure

_REFRESH_MILLISECONDS = 100


def make_widget() -> Any:
    """The widget that napari docks in its current viewer."""
    import napari

    return Panel(napari.current_viewer()).widget


class Panel:
    """Starts one run at a time, and follows it on a timer, so that only Qt's thread touches the viewer."""

    def __init__(self, viewer: Any) -> None:
        from qtpy import QtCore, QtWidgets

        self.viewer, self.form, self.widget = viewer, Form(), QtWidgets.QWidget()
        # Qt's connections do not keep this object alive.
        self.widget.panel = self
        self.run: Run | None = None
        self._images: list[Any] = []
        self._previews: dict[str, Any] = {}
        self._timer = QtCore.QTimer(self.widget, interval=_REFRESH_MILLISECONDS, timeout=self._refresh)

        self.image, self.psf_layer = QtWidgets.QComboBox(), QtWidgets.QComboBox()
        self.psf = QtWidgets.QLineEdit(placeholderText="gaussian:2, stars, or a file")
        self.psf.setToolTip(f"<p>A file; stars; or a model: {FORMS}. Put ; between the channels' PSFs.</p>")
        self.psf_layer.currentIndexChanged.connect(lambda index: self.psf.setEnabled(index < 1))
        self.preview = QtWidgets.QPushButton("Preview", clicked=lambda: self._start(preview=True))
        self.restore = QtWidgets.QPushButton("Restore", clicked=lambda: self._start(preview=False))
        self.cancel = QtWidgets.QPushButton("Cancel", clicked=lambda: self._cancel(), enabled=False)
        self.bar = QtWidgets.QProgressBar(textVisible=False)
        self.report = QtWidgets.QPlainTextEdit(readOnly=True, maximumHeight=130)

        rows, buttons = QtWidgets.QFormLayout(), QtWidgets.QHBoxLayout()
        for label, control in (("image", self.image), ("PSF", self.psf), ("PSF layer", self.psf_layer)):
            # A long name must not widen the dock.
            control.setMinimumWidth(200)
            rows.addRow(label, control)
        for button in (self.preview, self.restore, self.cancel):
            buttons.addWidget(button)
        column = QtWidgets.QVBoxLayout(self.widget)
        column.addLayout(rows)
        column.addWidget(self.form.widget, stretch=1)
        column.addLayout(buttons)
        column.addWidget(self.bar)
        column.addWidget(self.report)

        self._list_layers()
        viewer.layers.events.connect(self._list_layers)

    def _list_layers(self, event: Any = None) -> None:
        """Offer the viewer's images in both lists, and keep what each has chosen."""
        from napari.layers import Image

        if event is not None and event.type not in ("inserted", "removed", "name"):
            return
        before, self._images = self._images, [one for one in self.viewer.layers if isinstance(one, Image)]
        for menu, first in ((self.image, []), (self.psf_layer, ["none"])):
            index = menu.currentIndex() - len(first)
            menu.clear()
            menu.addItems([*first, *(one.name for one in self._images)])
            if index >= 0 and before[index] in self._images:
                menu.setCurrentIndex(len(first) + self._images.index(before[index]))

    def _start(self, *, preview: bool) -> None:
        keywords = self.form.keywords()
        try:
            if not self._images:
                raise InputError("there is no image layer to restore; open one first")
            self._layer = layer = self._images[self.image.currentIndex()]
            view = in_view(layer, self.viewer) if preview else None
            run = Run(as_image(layer, keywords.get("axes")), self._psf(keywords), keywords, view)
        except InputError as error:
            self.report.setPlainText(failure(error))
            return
        self.run = run
        self.widget.destroyed.connect(lambda *_, cancel=run.cancelled.set: cancel())
        run.start()
        self._timer.start()
        self._refresh()

    def _psf(self, keywords: dict[str, Any]) -> Any:
        if self.psf_layer.currentIndex() < 1:
            return [text.strip() for text in self.psf.text().split(";") if text.strip()] or None
        layer = self._images[self.psf_layer.currentIndex() - 1]
        # Only in a picture's format is a PSF's last axis known to be colour.
        return replace(as_image(layer, keywords.get("psf_axes")), format="png" if layer.rgb else "")

    def _cancel(self) -> None:
        if self.run is not None:
            self.run.cancelled.set()

    def _refresh(self) -> None:
        """Show how far the run has come, and its result once it has ended."""
        if (run := self.run) is None:
            return
        # napari takes the widget out of a dock that is closed.
        if self.widget.parent() is None:
            self._cancel()
        busy, (stage, done, total) = run.is_alive(), run.progress
        for button in (self.preview, self.restore, self.cancel):
            button.setEnabled(busy == (button is self.cancel))
        self.bar.setRange(0, (total or 0) if busy else 1)
        self.bar.setValue(done if busy else int(run.done is not None))
        status = "Cancelling" if run.cancelled.is_set() else f"{stage}: step {done}" if done else stage
        self.report.setPlainText("\n".join(dict.fromkeys([*run.lines, *[status] * busy])))
        self.report.verticalScrollBar().setValue(self.report.verticalScrollBar().maximum())
        if not busy:
            self._timer.stop()
            self.run = None
            self._show(run)

    def _show(self, run: Run) -> None:
        """Add a run's result and errors as layers, in the place of the last preview unless it was renamed."""
        if run.done is None:
            return
        for name, layer in self._previews.items():
            if layer in self.viewer.layers and layer.name == name:
                self.viewer.layers.remove(layer)
        name = f"{self._layer.name} {'restored' if run.view is None else 'preview'}"
        common = placed_on(self._layer, run.origin, run.step)
        common["metadata"] = {"notes": [str(line) for line in run.lines]}
        added = [
            self.viewer.add_image(image.data, name=name + suffix, visible=not suffix, **common)
            for suffix, image in ((" errors", run.done.errors), ("", run.done.image))
            if image is not None
        ]
        self._previews = {} if run.view is None else {layer.name: layer for layer in added}
