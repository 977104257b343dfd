"""What `--help` says beside the options: the input file, and each command's examples."""

ABOUT_FILE = """\
FILE is a table of items (CSV, aligned text, xlsx or JSON; - reads standard input), such as

  name,mean,std,profit      in place of std: variance
  tent,2.5,0.3,40           in place of profit: rate, per unit of weight
  stove,1.1,0.1,15

or a JSON file of one or more problems, or a published instance.

examples:
"""
SUMMARY_AND_EXAMPLES = {
    "solve": (
        "solve the binary problem, with proof",
        "solve items.csv --capacity 2000 --penalty 5",
        "solve items.xlsx --capacity 2000 --probability 95% --output chosen.csv",
        "solve items.csv --capacity 2000 --penalty 5 --best 10 --differ-by 3",
        "solve items.csv --capacity 2000 --penalty 5 --observations past.csv",
        "solve jobs.csv --capacity 40 --penalty 5 --column mean=Hours --std 10%",
        "solve items.csv --capacity 9 --penalty 5 --limit 'cost<=500' --group 'kind<=1'",
        "solve team.csv --capacity 9 --penalty 5 --group 'role[keeper]=1' --group 'role[back]>=2'",
        "solve jobs.csv --capacity 64 --probability 99% --observations log.csv \\\n"
        "      --log-column item=Host --log-column weight=CPU --log-column time=When",
        "solve cases.csv --capacity 480 --probability 90% --observations log.csv \\\n"
        "      --log-column item=Procedure --log-column weight=Minutes",
        "solve fares.csv --capacity 150 --probability 99% --column presence=Shows \\\n"
        "      --column quantity=Asked",
        "solve vms.csv --resource 'cpu<=16@99%' --resource 'memory<=64@99%'",
        "solve vms.csv --observations cpu=cpu.csv --observations memory=memory.csv \\\n"
        "      --resource 'cpu<=16' --resource 'memory<=64' --joint 95%",
        "solve farms.csv --resource 'output>=500@95%' --column cost=Price",
        "solve projects.csv --resource 'cost<=900@95%' --column profit_std='NPV sd' \\\n"
        "      --profit-probability 90%",
    ),
    "frontier": (
        "list the best selection for every probability of fit: the price of safety",
        "frontier items.csv --capacity 2000",
        "frontier items.csv --capacity 2000 --lowest 90% --gap 0.5% --output frontier.png",
        "frontier projects.csv --resource 'cost<=900@95%' --profit-probability 90% --focus profit",
    ),
    "explain": (
        "show for each item what it would cost to decide the other way",
        "explain items.csv --capacity 2000 --probability 95%",
        "explain items.csv --capacity 2000 --penalty 5 --output flips.png",
    ),
    "pack": (
        "pack all items in the fewest or cheapest bins, or the most value in some",
        "pack jobs.csv --capacity 64 --probability 99%",
        "pack jobs.csv --capacity 64 --probability 99% --limit 'memory<=256' --group 'service<=1'",
        "pack vms.csv --resource 'cpu<=16@99%' --resource 'memory<=64@99%'",
        "pack orders.csv --capacity 900 --probability 95% --bins 3 --output trucks.png",
        "pack cases.csv --capacity 480 --penalty 1 --bins 4 --all",
        "pack cases.csv --bin 570x3 --bin 270 --probability 90%",
        "pack vms.csv --resource 'cpu<=16@99%' --resource 'memory<=64@99%' \\\n"
        "      --bin-types machines.csv",
    ),
    "balance": (
        "spread all items over some bins, with the least capacity that will do",
        "balance tests.csv --bins 4 --probability 90%",
        "balance tests.csv --bins 4 --std 0 --group 'database<=1' --output shards.csv",
    ),
    "relax": (
        "solve the relaxation, which bounds the binary optimum",
        "relax items.csv --capacity 2000 --probability 0.6",
        "relax items.csv --capacity 2000 --penalty 5 --method stochastic --steps 500 --seed 1",
        "relax problems.jsonl --json",
    ),
    "sensitivity": (
        "show how the bound moves with each number",
        "sensitivity items.csv --capacity 2000 --penalty 5",
    ),
    "sweep": (
        "compute the bound over a grid of one or two parameters",
        "sweep items.csv --capacity 2000 --vary penalty=1:10:19 --binary",
        "sweep items.csv --vary capacity=1500:2500:21 --vary probability=0.6,0.9 --output grid.png",
    ),
    "backtest": (
        "choose on some past observations, and measure the risk on the others",
        "backtest items.csv --observations past.csv --capacity 2000 --probability 95%",
    ),
}
