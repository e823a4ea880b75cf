from pathlib import Path

from agent.calibration.findings import calibrate
from agent.cli.command_line import Arguments, Parser, note, positive, printable, protect
from agent.cli.meter_data import add_sources, input_paths, read_sources
from agent.files.networks.native import dump_network
from agent.files.text import write_whole
from agent.report.calibration import calibration_report, sections, summary


def configure(parser: Parser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="network.json", help="the corrected network")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="also write a page with plots")
    parser.add_argument(
        "--spare-days", type=positive, default=0, metavar="N", help="leave the last days for `validate`"
    )
    add_sources(parser)
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    inputs = input_paths(arguments)
    protect(inputs, arguments.out)
    protect([*inputs, arguments.out], arguments.report)
    sources = read_sources(arguments, spare_days=arguments.spare_days)
    found = calibrate(sources.network, sources.data)
    with write_whole(arguments.out) as file:
        file.write(dump_network(found.network))
        if arguments.report:
            with write_whole(arguments.report) as page:
                page.write(calibration_report(found, sources.zone))
    print("\n".join(summary(found)))
    listed = sections(found)
    for heading, lines in listed.items():
        print(f"\n{heading}:")
        for line in lines:
            print(f"  {printable(line)}")
    if not listed:
        print("The data shows nothing wrong in the records.")
    if arguments.report:
        note(f"wrote {arguments.out} and {arguments.report}")
    else:
        note(f"wrote {arguments.out}")
