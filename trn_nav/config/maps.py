"""The parameters of a known map."""

from trn_nav.config.fields import Section


class Map(Section):
    pass
