import sys

from snakemake.utils import min_version

min_version("9.27")


try:

    configfile: "config.yaml"

except UnicodeDecodeError:
    sys.exit("config.yaml is not UTF-8 text. Save it in that encoding.")


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"


rule all:
    default_target: True
    localrule: True
    input:
        "results/report.html",


include: "workflow/rules/experiments.smk"
include: "workflow/rules/results.smk"
