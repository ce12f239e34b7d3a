// no-host.js FILE: a gateway with neither routes nor a TUN device. Its one device answers pings.
import { loadConfig } from '#config/load.js';
import { Logger } from '#gateway/daemon/log.js';
import { Gateway } from '#gateway/gateway.js';

const nothing = () => {};
const host = {
  async serve(client) {
    await client.beforeChange(client.setup());
    client.onMet(client.setup());
  },
  update: (onUpdated) => onUpdated?.(),
  tick: (followRoutes) => followRoutes(false),
  ...{ markOutdated: nothing, close: nothing },
};
const source = {
  deviceModule: new URL('echo-device.js', import.meta.url),
  ...{ open: nothing, setCarrier: nothing, countDrops: nothing, close: nothing },
};

const { config } = loadConfig(process.argv[2], {});
await new Gateway({ ...config, mark: 0 }, new Logger(config.log), host, source).apply(config);
