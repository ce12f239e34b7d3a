// What the clients of phones and laptops send, by their makers' documents and source code and by
// their users' logs. None of this was recorded from a device.

const [ADDRESS, NETMASK, DNS, NBNS, DHCP, VERSION] = [1, 2, 3, 4, 6, 7];
const [ADDRESS_6, DNS_6, DHCP_6, DOMAIN, SERVER, SERVER_6] = [8, 10, 12, 25, 23456, 23457];

const windowsIke = (group) =>
  ['3des', 'aes128', 'aes192', 'aes256'].flatMap((cipher) =>
    ['sha1', 'sha256', 'sha384'].map((hash) => `${cipher} ${hash} prf${hash} g${group}`),
  );

export const WINDOWS_BY_HAND = {
  ike: windowsIke(2),
  group: 2,
  esp: ['aes256', 'aes128', '3des', 'des', 'null'].map((cipher) => `${cipher} sha1`),
  asks: [ADDRESS, DNS, NBNS, SERVER, ADDRESS_6, DNS_6, SERVER_6],
  families: [4, 6],
  rekeyMinutes: { ike: 456, child: 60 },
};

/** With the registry's NegotiateDH2048_AES256, which it forgets at a rekey. */
export const WINDOWS_BY_REGISTRY = {
  ...WINDOWS_BY_HAND,
  ike: ['aes256 sha1 prfsha1 g14', 'aes256 sha256 prfsha256 g14', 'aes256 sha384 prfsha384 g14'],
  group: 14,
  ikeRekey: { ike: windowsIke(2), group: 2 },
};

const APPLE = {
  asks: [ADDRESS, NETMASK, DHCP, DNS, ADDRESS_6, DHCP_6, DNS_6, DOMAIN],
  families: [4, 6],
};
const ALL_HASHES = 'sha512 sha384 sha256';
const ALL_PRFS = 'prfsha256 prfsha384 prfsha512';
const ANDROID_IKE = 'prfsha1 prfxcbc prfsha256 prfsha384 prfsha512 prfcmac g16 g31 g15 g14';
const ANDROID_CIPHERS = `ctr256 aes256 ctr192 aes192 ctr128 aes128 ${ALL_HASHES} xcbc cmac`;
const STRONGSWAN = {
  ike: [
    `aes128 aes192 aes256 ctr128 camellia128 3des sha256 sha384 sha512 sha1 xcbc ${ALL_PRFS} prfsha1 g31 g19 g20 g21 g15 g16 g14`,
    `gcm128 gcm192 gcm256 chacha ${ALL_PRFS} prfsha1 g31 g19 g20 g21 g15 g16 g14`,
  ],
  group: 31,
  esp: ['gcm128 gcm192 gcm256', 'aes128 aes192 aes256 sha256 sha384 sha512 sha1 xcbc'],
  asks: [ADDRESS, ADDRESS_6, DNS, DNS_6],
  families: [4, 6],
};
const APP_ESP = ['gcm256 gcm128 chacha', 'aes256 aes192 aes128 sha384 sha256 sha512 sha1'];

/** `gets` is what a pool with the default algorithms is to choose: for IKE, for ESP, and at its rekey. */
export const CLIENTS = {
  'Windows, after the cmdlet': {
    ...WINDOWS_BY_HAND,
    ...{ ike: ['gcm256 prfsha256 g19'], group: 19, esp: ['gcm256'] },
    gets: ['gcm256 prfsha256 g19', 'gcm256', 'gcm256'],
  },
  'macOS 14': {
    ...APPLE,
    ike: ['gcm256', 'aes256 sha256'].flatMap((one) =>
      [19, 14].map((g) => `${one} prfsha256 g${g}`),
    ),
    group: 19,
    esp: ['gcm256', 'aes256 sha256'],
    childRekey: { esp: ['gcm256 g19'], group: 19 },
    ikeRekey: { ike: ['gcm256 prfsha256 g19'], group: 19 },
    rekeyMinutes: { ike: 48, child: 24 },
    gets: ['gcm256 prfsha256 g19', 'gcm256', 'gcm256 g19'],
  },
  'macOS 13': {
    ...APPLE,
    ...{ ike: ['aes256 sha256 prfsha256 g14'], group: 14, esp: ['aes256 sha256'] },
    rekeyMinutes: { ike: 1440, child: 1440 },
    gets: ['aes256 prfsha256 sha256 g14', 'aes256 sha256', 'aes256 sha256'],
  },
  'iOS 16': {
    ...APPLE,
    ike: [...[14, 19, 5].map((g) => `aes256 sha256 prfsha256 g${g}`), 'aes128 sha1 prfsha1 g2'],
    group: 14,
    esp: ['aes256 sha256'],
    childRekey: { esp: ['aes256 sha256 g14', 'aes256 sha256'], group: 14 },
    rekeyMinutes: { ike: 8, child: 8 },
    gets: ['aes256 prfsha256 sha256 g14', 'aes256 sha256', 'aes256 sha256 g14'],
  },
  Android: {
    ike: [`${ANDROID_CIPHERS} ${ANDROID_IKE}`, `chacha gcm256 gcm192 gcm128 ${ANDROID_IKE}`],
    group: 16,
    esp: [ANDROID_CIPHERS, 'chacha gcm256 gcm192 gcm128'],
    asks: [ADDRESS, ADDRESS_6, DNS, DNS_6, NETMASK, VERSION],
    families: [4, 6],
    rekeyMinutes: { ike: 120, child: 60 },
    gets: ['aes256 prfsha384 sha256 g31', 'aes256 sha256', 'aes256 sha256'],
  },
  "strongSwan's app": {
    ...STRONGSWAN,
    esp: APP_ESP,
    childRekey: { esp: [...APP_ESP.map((one) => `${one} g31 g20 g19 g15`), ...APP_ESP], group: 31 },
    rekeyMinutes: { ike: 600, child: 120 },
    gets: ['aes256 prfsha384 sha256 g31', 'gcm256', 'gcm256 g31'],
  },
  NetworkManager: {
    ...STRONGSWAN,
    rekeyMinutes: { ike: 600, child: 170 },
    gets: ['aes256 prfsha384 sha256 g31', 'gcm256', 'gcm256'],
  },
  ChromeOS: {
    ike: [
      `aes128 aes192 aes256 camellia128 camellia256 ${ALL_HASHES} xcbc cmac ${ALL_PRFS} g19 g20 g21 g31 g15 g16 g14`,
      `gcm128 gcm192 gcm256 chacha ${ALL_PRFS} g19 g20 g21 g31 g15 g16 g14`,
    ],
    group: 19,
    esp: ['gcm128 gcm192 gcm256', `aes128 aes192 aes256 ${ALL_HASHES} xcbc`],
    asks: [ADDRESS, DNS],
    families: [4],
    rekeyMinutes: { ike: 240, child: 60 },
    gets: ['aes256 prfsha384 sha256 g19', 'gcm256', 'gcm256'],
  },
};
