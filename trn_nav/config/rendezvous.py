"""The parameters of a rendezvous in orbit."""

from trn_nav.config.fields import Section


class Rendezvous(Section):
    pass
