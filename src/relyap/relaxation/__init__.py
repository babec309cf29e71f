"""Rules for the accuracy of the inner solves."""

from relyap.relaxation.base import Fixed, Rule
from relyap.relaxation.practical import Relax1, Relax2
from relyap.relaxation.scale_free import ScaleFree
from relyap.relaxation.theoretical import Theory1, Theory2

__all__ = ["Fixed", "Relax1", "Relax2", "Rule", "ScaleFree", "Theory1", "Theory2"]
