"""The parameters of the pose graph."""

from trn_nav.config.fields import Section


class PoseGraph(Section):
    pass
