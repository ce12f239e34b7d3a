// What the self-test must get for the keys and the message of self-test-steps.ts. The answers were
// worked out with OpenSSL 3.0; test/drivers/conformance.js ties each algorithm to published ones.

/** The first half of the SHA-256 of the plaintext, by cipher and bytes of key. */
export const PLAINTEXT_DIGESTS: Readonly<Record<string, string>> = {
  'aes-cbc/16': '2f738acb7f6420e3a20dea05f068f9e3',
  'aes-cbc/24': 'e4c74a2d442898e94eef97f4b9a3faa1',
  'aes-cbc/32': '12ed1043467ae923106b8aea15cd1ef1',
  'aes-ctr/16': 'c53608aa45ae024511be5fc4ad228d10',
  'aes-ctr/24': 'dddbeca72202610d9e1dae2b64fc54a0',
  'aes-ctr/32': 'f867efed47c15881801a94b870e6f416',
  '3des-cbc/24': 'c15b70c541aa53623f05533483348f03',
  'null/0': '46482822302c71538146a02aba0ebcc0',
  'aes-gcm/16': '0adf9edad9f17236e28b436c25591522',
  'aes-gcm/24': '94a2abf1110a9a8080fbcb30953412f4',
  'aes-gcm/32': '56567bec5a321588abfdfe4d2b495b81',
  'aes-ccm/16': '93a2a9147ab664f2f3d2880231d09231',
  'aes-ccm/24': '692d430336d6852f7914990be4ea5d63',
  'aes-ccm/32': '94e31c280fa9b384b317b003ab9c4023',
  'chacha20-poly1305/32': '69b6a786cb30985c4a52901ef73230e4',
};

/** A shorter tag is the start of the whole one, except in CCM, whose names end with its length. */
export const TAGS: Readonly<Record<string, string>> = {
  'aes-gcm/16': '78ebd8376425cfff1a6ee3b058ccda42',
  'aes-gcm/24': '09d2c06aa19250d981c0d8db81189df9',
  'aes-gcm/32': '0dd6c6db5665ea22553b4a5d079d6e13',
  'aes-ccm/16/8': 'e9a51c4e4236e7a4',
  'aes-ccm/16/12': 'e8691d34ef402cf24b3c071b',
  'aes-ccm/16/16': 'a1d52c5e24d89758c359d7646f391187',
  'aes-ccm/24/8': 'a991e009ccf4b8a3',
  'aes-ccm/24/12': 'd2919a8b0c49fb81d9a57a87',
  'aes-ccm/24/16': 'bc66e01fc0e4f1791085f43688ed10dc',
  'aes-ccm/32/8': '1fe06514a75d4534',
  'aes-ccm/32/12': 'b496043ecda9691a0d0436ff',
  'aes-ccm/32/16': '129edf4ae2e9ef0a721a29da9f0314df',
  'chacha20-poly1305/32': '83cfff84d6960fc14c4d49ba8e28afde',
  'hmac-md5': '280a91e01fef3213b573f95becd1047c',
  'hmac-sha1': 'a2ff15a84f8526c1b52e2727aa28ac0845001cf0',
  'hmac-sha256': '9b26b6b7c544198313caa4b2d3e90e1e4e29856681affaf8e10574058f3a7a2b',
  'hmac-sha384':
    '8d8f68d9981b2dd69ee9303ecf322d390ac02d6a9a8bd5da6e91858ad58f7f5f9c06bcbc1b9ee085f96decbf5fef7964',
  'hmac-sha512':
    '9f682dd8f05ea4f32d541282af0f06f84d7e44c0ac3415752aff8fb7843d17889ad051e2a1ba52fef0a5bab14cbd55cfef0f6fdecbb3d03c2528e530a6ea3104',
  'aes-xcbc': '64b6e06297b1c36eb6a4e017c541681a',
};

export const INFLATED = 'a packet that repeats itself, '.repeat(40);
export const DEFLATED =
  '4b5428484cce4e2d5128c9482c51284a2d484d2c2956c82c294ecd49d351481c951d951d951d951d34b200';
