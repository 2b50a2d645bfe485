"""Matching two sets of vectors with no pairs at all, by the shapes of their clouds.

`coarse` searches for a rotation between the leading principal directions, `refine` extends it to more of
them, and `partners` names the rows that have a counterpart. It builds on mini-vec2vec (Dar 2025), VecMap
(Artetxe,
Labaka and Agirre 2018) and CSLS (Conneau et al. 2018).
"""

from hippa.align.unpaired.matcher import match_unpaired

__all__ = ["match_unpaired"]
