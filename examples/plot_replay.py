"""Plot the lowest voltage of a replay: python plot_replay.py network.json history.csv readings.csv plot.png"""

import sys

import matplotlib.pyplot as plt

import feederlens

network_file, history_file, readings_file, picture = sys.argv[1:]
network = feederlens.read_network(network_file)
history = feederlens.read_history([history_file], network)
readings = feederlens.read_readings(readings_file, network)
result = feederlens.replay(network, history, readings)

lowest = int(result.voltage.min(axis=0).argmin())
bus, phase = result.points[lowest]
volts = result.voltage[:, lowest]
band = 1.96 * result.voltage_sd[:, lowest]  # 95%
busbar_volts = result.voltage[:, result.points.index((network.busbar, phase))]

figure, axes = plt.subplots(figsize=(10, 4), layout="constrained")
axes.fill_between(result.times, volts - band, volts + band, alpha=0.3, linewidth=0, label="95% band")
axes.plot(result.times, volts, linewidth=1, label=f"bus {bus}, phase {phase}")
axes.plot(result.times, busbar_volts, linewidth=1, label="busbar")
axes.set(xlabel="time (UTC)", ylabel="volts")
axes.legend()
figure.savefig(picture)
