"""The parameters of the variational estimator."""

from trn_nav.config.fields import Section


class Variational(Section):
    pass
