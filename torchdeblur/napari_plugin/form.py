"""Controls from the pipeline's typed options. A control's text is passed on as it is, and checked there."""

from dataclasses import Field, fields
from typing import Any, Literal, get_args, get_origin

from ..pipeline.options import GROUPS, OutputOptions

# The layer is the input, and the result is a layer. These pick a piece of a file, or need an output file.
LEFT_OUT = {"part", "select", "scheduler", *(one.name for one in fields(OutputOptions))}


class Form:
    """A page of controls for each stage. Each control has its option's name as its object name."""

    def __init__(self) -> None:
        from qtpy.QtWidgets import QFormLayout, QToolBox, QWidget

        self.widget = QToolBox()
        self._readers: dict[str, Any] = {}
        for group in GROUPS:
            shown = [one for one in fields(group) if one.metadata["metavar"] is not None]
            if shown := [one for one in shown if one.name not in LEFT_OUT]:
                rows = QFormLayout(page := QWidget())
                self.widget.addItem(page, group.__doc__)
                for option in shown:
                    control, self._readers[option.name] = _control(option)
                    control.setObjectName(option.name)
                    control.setToolTip(option.metadata["help"])
                    rows.addRow(option.name, control)

    def keywords(self) -> dict[str, Any]:
        """The options that have a value, as the keywords of `td.restore`."""
        return {name: value for name, read in self._readers.items() if (value := read()) not in (None, "")}


def _control(option: Field[Any]) -> tuple[Any, Any]:
    """A check box, a list or a line of text, and the function that reads it."""
    from qtpy.QtWidgets import QCheckBox, QComboBox, QLineEdit

    if isinstance(option.default, bool):
        box = QCheckBox(checked=option.default)
        return box, box.isChecked
    if option.metadata["metavar"] and get_origin(option.type) is not Literal:
        line = QLineEdit(placeholderText=str(option.default or option.metadata["metavar"]))
        return line, lambda: line.text().strip()
    choices: dict[str, Any] = {"auto": None, "yes": True, "no": False}
    if option.metadata["metavar"]:
        choices = {word: word for word in (str(option.default), *get_args(option.type))}
    menu = QComboBox()
    menu.addItems(list(choices))
    return menu, lambda: choices[menu.currentText()]
