"""What the calls return, other than a campaign's result."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlmf_hpc.api.common import PathName, public, save_plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Answer:
    """What a check, a plan, a status or a fit has found.

    Its attributes are the keys that the command of the same name prints with `--json`. It shows as tables in a
    notebook, and when it is printed.

    Examples
    --------
    >>> mlmf.open("study.mlmf").status().status
    'converged'
    """

    def __init__(
        self, document: Any, blocks: Callable[[Any], Iterable[Any]], plots: Callable[[], Iterable[Any]] = tuple
    ) -> None:
        self._document = document
        self._to_blocks = blocks
        self._plots = plots

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._document, name)

    def __dir__(self) -> list[str]:
        return [name for name in {*dir(type(self)), *self.to_dict()} if not name.startswith("_")]

    def _blocks(self) -> list[Any]:
        return list(self._to_blocks(self._document))

    def _with_warnings(self) -> list[Any]:
        return [*self._blocks(), *(f"Warning: {warning}" for warning in getattr(self._document, "warnings", ()))]

    def __repr__(self) -> str:
        from mlmf_hpc.report import terminal

        return terminal.as_text(self._with_warnings())

    def _repr_html_(self) -> str:
        from mlmf_hpc.report import terminal

        return terminal.as_html(self._with_warnings())

    def to_dict(self) -> dict[str, Any]:
        """Give it as plain dictionaries, lists, text and numbers.

        Returns
        -------
        dict
            The same as the command's JSON.

        Examples
        --------
        >>> mlmf.open("study.mlmf").status().to_dict()["name"]
        'campaign'
        """
        return self._document.to_dict()

    @public
    def plots(self) -> "dict[str, Figure]":
        """Draw a fit's diagnostic plots.

        Returns
        -------
        dict
            A matplotlib figure for each name. It is empty if the answer has none.

        Examples
        --------
        >>> len(record.fit_gev("height").plots()) > 0
        True
        """
        from mlmf_hpc.report.drawing import styled

        with styled():
            return {plot.name: plot.figure for plot in self._plots()}

    @public
    def save_plots(self, folder: PathName, format: str = "pdf") -> None:
        """Save each plot as a file.

        Parameters
        ----------
        folder : str or Path
            Where to put them.
        format : str
            "pdf", "svg" or "png".

        Examples
        --------
        >>> record.fit_gev("height").save_plots("plots", "svg")
        """
        save_plots(self._plots(), Path(folder), format)
