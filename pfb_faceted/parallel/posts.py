"""Turning rosters into communicators."""

from collections.abc import Sequence
from dataclasses import dataclass

from pfb_faceted.parallel.roster import Roster
from pfb_faceted.team import Solo, Team


@dataclass(frozen=True)
class Post:
    """This rank's place in one roster.

    Attributes:
        team: all who work on the sub-cube.
        neighbours: its facet workers, or this rank alone if it is not one.
        crew: those who share this rank's band, or this rank alone.
    """

    roster: Roster
    team: Team
    neighbours: Team
    crew: Team

    @property
    def own_bands(self) -> list[int]:
        """The places in `roster.bands` of the bands of which this rank holds data."""
        return [band for band, crew in enumerate(self.roster.crews) if self.team.rank in crew]


def take_posts(world: Team, rosters: Sequence[Roster]) -> list[Post]:
    """Return this rank's posts, in the order in which its team works through them."""
    own = [roster for roster in rosters if world.rank in roster.ranks]
    team = world.split(own[0].ranks[0])
    neighbours = team.split(max(team.rank + 1 - len(own[0].tiles), 0))
    crews: dict[tuple[range, ...], Team] = {}
    for pattern in (tuple(roster.crews) for roster in own):
        if max(map(len, pattern)) > 1 and pattern not in crews:
            firsts = [crew.start for crew in pattern if team.rank in crew]
            crews[pattern] = team.split(min(firsts, default=team.rank))
    return [Post(each, team, neighbours, crews.get(tuple(each.crews), Solo())) for each in own]
