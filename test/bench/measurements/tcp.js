export const oneStream = {
  name: 'tcp',
  title: 'TCP, one stream, Mbit/s',
  digits: 0,
  measure: async (trial) => (await trial.tcpLoad()).bitsPerSecond / 1e6,
};

export const eightStreams = {
  name: 'tcp8',
  title: 'TCP, eight streams, Mbit/s',
  digits: 0,
  measure: async (trial) => (await trial.sendTcp(trial.seconds, 8)).bits_per_second / 1e6,
};

/** Puts a host behind a gateway. */
async function addHost(gateway, name, network) {
  const host = await gateway.lab.node(name);
  await gateway.lab.link([host, `${network}.2/24`], [gateway, `${network}.254/24`]);
  await host.ip(`route add default via ${network}.254`);
  await gateway.sysctl({ 'net.ipv4.ip_forward': 1 });
  return host;
}

export const forwarded = {
  name: 'forwarded',
  title: 'TCP between hosts, over a link that cannot segment, Mbit/s',
  digits: 0,
  hasOwnLab: true,
  async measure(trial) {
    const { g, p } = trial.nodes;
    const [a, b] = await Promise.all([addHost(g, 'a', '10.1.0'), addHost(p, 'b', '10.2.0')]);
    await Promise.all([g.ip('link set to-p gso_max_segs 1'), p.ip('link set to-g gso_max_segs 1')]);
    await trial.connect();
    return (await trial.sendTcp(trial.seconds, 1, [a, b, b.address[4]])).bits_per_second / 1e6;
  },
};

export const cpu = {
  name: 'cpu',
  title: 'CPU of both gateways, seconds per gigabit',
  digits: 2,
  async measure(trial) {
    const { used, bits } = await trial.tcpLoad();
    return used.cpuSeconds / (bits / 1e9);
  },
};

export const collections = {
  name: 'collections',
  title: 'Garbage collections per million packets',
  digits: 1,
  async measure(trial) {
    const { used } = await trial.tcpLoad();
    return used.packets && used.collections / (used.packets / 1e6);
  },
};
