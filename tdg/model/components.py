"""Where the response's variance within cells comes from, as the dense model has learned it."""

from dataclasses import dataclass

from tdg.algebra.arrays import Floats


@dataclass(frozen=True)
class Components:
    """The mean `variances` in a row by source, in the squared units of the fitted response.

    `correlation` is that of the features' joint effect between the named `cells`, which breeders
    call the genetic correlation. Of many observed cells, it has those with the most rows.
    """

    variances: dict[str, float]
    cells: tuple[str, ...]
    correlation: Floats

    def table(self) -> list[dict[str, str | float]]:
        """Each source with its variance and its share of the total."""
        total = sum(self.variances.values()) or 1.0
        pairs = self.variances.items()
        return [{"source": name, "variance": v, "share": v / total} for name, v in pairs]

    def by_cell(self) -> dict[str, dict[str, float]]:
        """The correlations under the cells' names, as a data frame takes them."""
        rows = zip(self.cells, self.correlation.round(4).tolist(), strict=True)
        return {cell: dict(zip(self.cells, row, strict=True)) for cell, row in rows}
