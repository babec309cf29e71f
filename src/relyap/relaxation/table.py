"""The rules that have a name as an option."""

from relyap.relaxation import Fixed, Relax1, Relax2, Rule, ScaleFree, Theory1, Theory2

RULES: dict[str, type[Rule]] = {
    rule.name: rule for rule in (Fixed, Relax1, Relax2, ScaleFree, Theory1, Theory2)
}
