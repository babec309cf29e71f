# snakemake --profile workflow/profiles/slurm --default-resources slurm_partition=... slurm_account=...
executor: slurm
jobs: 100
local-cores: 1
retries: 2  # Each retry asks for more threads, memory and time.
latency-wait: 60
keep-going: true
