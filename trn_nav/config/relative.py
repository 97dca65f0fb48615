"""The parameters of relative navigation and its sensors."""

from trn_nav.config.fields import Section


class Relative(Section):
    pass


class Drag(Section):
    pass


class Altimeter(Section):
    pass


class Odometry(Section):
    pass
