"""The parameters of the 2D laser."""

from trn_nav.config.fields import Section


class Laser(Section):
    pass
