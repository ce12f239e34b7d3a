// The oldest kernel and tools that we support, and the kernel options that our rules need.

const OLDEST_KERNEL = '5.10';

/** Until 2020, iproute2 gave a date such as ss200127 for its version. */
const TOOLS = {
  ip: { name: 'iproute2', oldest: '5.9', version: /iproute2-(ss\d+|\d[\d.]*)/ },
  nft: { name: 'nftables', oldest: '0.9.8', version: /nftables v(\d[\d.]*)/ },
} as const;
type Tool = keyof typeof TOOLS;

/** The kernel's answers to something that it was built without. */
const REFUSAL = { ip: /not supported/, nft: /not supported|No such file or directory/ } as const;

/** By the command that needs them. The first match wins. */
const KERNEL_OPTIONS: Record<Tool, readonly (readonly [command: RegExp, options: string])[]> = {
  ip: [
    [/^-json .*-6 .*rule/, 'CONFIG_IPV6_MULTIPLE_TABLES'],
    [/^-json .*-4 .*rule/, 'CONFIG_IP_MULTIPLE_TABLES'],
  ],
  nft: [
    [/^(list tables|add table) /, 'CONFIG_NF_TABLES and CONFIG_NF_TABLES_INET'],
    [/ type nat | snat ip/, 'CONFIG_NF_CONNTRACK and CONFIG_NFT_NAT'],
    [/ fib /, 'CONFIG_NFT_FIB_INET, CONFIG_NFT_FIB_IPV4 and CONFIG_NFT_FIB_IPV6'],
    [/^add counter /, 'CONFIG_NFT_COUNTER'],
    [/ counter name /, 'CONFIG_NFT_OBJREF'],
  ],
};

export function describeOldKernel(release: string): string | undefined {
  return isOlder(release, OLDEST_KERNEL) ? tooOld('Linux', release, OLDEST_KERNEL) : undefined;
}

/** `banner` is what the tool prints when asked for its version. */
export function describeOldTool(tool: Tool, banner: string): string | undefined {
  const { name, oldest, version } = TOOLS[tool];
  const found = version.exec(banner)?.[1];
  if (found === undefined) return undefined;
  return found.startsWith('ss') || isOlder(found, oldest) ? tooOld(name, found, oldest) : undefined;
}

/** What to do about a command that failed for `reason`, if the kernel may be to blame. */
export function missingKernelOption(
  tool: Tool,
  command: string,
  reason: string,
): string | undefined {
  if (!REFUSAL[tool].test(reason)) return undefined;
  const options = KERNEL_OPTIONS[tool].find(([pattern]) => pattern.test(command))?.[1];
  return options && `use a kernel that has ${options}, with any modules for that loaded`;
}

function isOlder(version: string, other: string): boolean {
  return version.localeCompare(other, 'en', { numeric: true }) < 0;
}

function tooOld(name: string, version: string, oldest: string): string {
  return `${name} ${version} is older than espgate supports; upgrade to ${oldest} or later`;
}
