from snakemake.utils import min_version

min_version("9.0")


configfile: "config.yaml"


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"


rule all:
    default_target: True
    localrule: True
    input:
        "results/report.html",


include: "workflow/rules/experiments.smk"
include: "workflow/rules/results.smk"
