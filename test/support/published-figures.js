// A few published known answers for each algorithm, in hex, under the names of vectors.js.
export const FIGURES = {
  // NIST CAVP, multi-block message tests.
  'aes-cbc': [
    {
      file: 'CBCMMT128.rsp',
      key: '0700d603a1c514e46b6191ba430a3a0c',
      iv: 'aad1583cd91365e3bb2f0c3430d065bb',
      plaintext: '068b25c7bfb1f8bdd4cfc908f69dffc5ddc726a197f0e5f720f730393279be91',
      ciphertext: 'c4dc61d9725967a3020104a9738f23868527ce839aab1752fd8bdb95a82c4d00',
    },
    {
      file: 'CBCMMT192.rsp',
      key: 'eab3b19c581aa873e1981c83ab8d83bbf8025111fb2e6b21',
      iv: 'f3d6667e8d4d791e60f7505ba383eb05',
      plaintext: '9d4e4cccd1682321856df069e3f1c6fa391a083a9fb02d59db74c14081b3acc4',
      ciphertext: '51d44779f90d40a80048276c035cb49ca2a47bcb9b9cf7270b9144793787d53f',
    },
    {
      file: 'CBCMMT256.rsp',
      key: 'dce26c6b4cfb286510da4eecd2cffe6cdf430f33db9b5f77b460679bd49d13ae',
      iv: 'fdeaa134c8d7379d457175fd1a57d3fc',
      plaintext: '50e9eee1ac528009e8cbcd356975881f957254b13f91d7c6662d10312052eb00',
      ciphertext: '2fa0df722a9fd3b64cb18fb2b3db55ff2267422757289413f8f657507412a64c',
    },
  ],
  // The same.
  '3des-cbc': [
    {
      file: 'TCBCMMT3.rsp',
      key1: 'a49d7564199e97cb',
      key2: '529d2c9d97bf2f98',
      key3: 'd35edf57ba1f7358',
      iv: 'c2e999cb6249023c',
      plaintext: 'c689aee38a301bb316da75db36f110b5',
      ciphertext: 'e9afaba5ec75ea1bbe65506655bb4ecb',
    },
  ],
  // NIST CAVP. `fail` marks a tag that must be refused.
  'aes-gcm': [
    {
      file: 'gcmDecrypt128-iv96-tag128.rsp',
      key: '2aa3dfcef68c333d0f03cbbb60a2dac8',
      iv: '667a61d732780f5694128daf',
      ct: '9fade7c433cb44d5ebec14095d',
      aad: '227f0dddc71aa2cc20c901fcb8db0e15',
      tag: '85f30c02962900f8891a9b6987172256',
      fail: true,
    },
    {
      file: 'gcmDecrypt256-iv96-tag128.rsp',
      key: '81e196b20b71adb6a239b580e51474137c8dc8d17764745fd02ceb456b6b5624',
      iv: '65cc53fa7eac34c557e72e87',
      ct: '5c70d88ac4e9404539e85623ab',
      aad: 'f1c22cb0a2c33e7743ef355b6795830b',
      tag: '3ba8bf8228e4b2aca5adc8f3273a1b41',
      fail: true,
    },
    {
      file: 'gcmEncryptExtIV128-iv96-tag128.rsp',
      key: 'dfefde23c6122bf0370ab5890e804b73',
      iv: '92d6a8029990670f16de79e2',
      pt: '64260a8c287de978e96c7521d0',
      aad: 'a2b16d78251de6c191ce350e5c5ef242',
      ct: 'bf78de948a847c173649d4b4d0',
      tag: '9da3829968cdc50794d1c30d41cd4515',
    },
    {
      file: 'gcmEncryptExtIV256-iv96-tag128.rsp',
      key: 'dad89d9be9bba138cdcf8752c45b579d7e27c3dbb40f53e771dd8cfd500aa2d5',
      iv: 'cfb2aec82cfa6c7d89ee72ff',
      pt: 'b526ba1050177d05b0f72f8d67',
      aad: '6e43784a91851a77667a02198e28dc32',
      ct: '8b29e66e924ecae84f6d8f7d68',
      tag: '1e365805c8f28b2ed8a5cadfd9079158',
    },
  ],
  // RFC 2202 and RFC 4231, test case 2.
  hmac: [
    {
      file: 'rfc-2202-md5.txt',
      key: '4a656665',
      msg: '7768617420646f2079612077616e7420666f72206e6f7468696e673f',
      md: '750c783e6ab0b503eaa86e310a5db738',
    },
    {
      file: 'rfc-2202-sha1.txt',
      key: '4a656665',
      msg: '7768617420646f2079612077616e7420666f72206e6f7468696e673f',
      md: 'effcdf6ae5eb2fa2d27416d5f184df9c259a7c79',
    },
    {
      file: 'rfc-4231-sha256.txt',
      key: '4a656665',
      msg: '7768617420646f2079612077616e7420666f72206e6f7468696e673f',
      md: '5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843',
    },
    {
      file: 'rfc-4231-sha384.txt',
      key: '4a656665',
      msg: '7768617420646f2079612077616e7420666f72206e6f7468696e673f',
      md: 'af45d2e376484031617f78d2b58a6b1b9c7ef464f5a01b47e42ec3736322445e8e2240ca5e69e2c78b3239ecfab21649',
    },
    {
      file: 'rfc-4231-sha512.txt',
      key: '4a656665',
      msg: '7768617420646f2079612077616e7420666f72206e6f7468696e673f',
      md: '164b7a7bfcf819e2e395fbe73b56e0a387bd64222e831fd610270cd7ea2505549758bf75c05a994a6d034f65f8f0e6fdcaeab1a34d4a6b4b636e070a38bce737',
    },
  ],
  // RFC 7748 §5.2.
  x25519: [
    {
      file: 'rfc7748.txt',
      input_scalar: 'a546e36bf0527c9d3b16154b82465edd62144c0ac1fc5a18506a2244ba449ac4',
      input_u: 'e6db6867583030db3594c1a424b15f7c726624ec26b3353b10a903a6d0ab1c4c',
      output_u: 'c3da55379de9c6908e94ea4df28d084f32eccf03491c71f754b4075577a28552',
    },
    {
      file: 'rfc7748.txt',
      input_scalar: '4b66e9d4d1b4673c5ad22691957d6af5c11b6421e0ea01d42ca4169e7918ba0d',
      input_u: 'e5210f12786811d3f4b7959d0538ae2c31dbe7106fc03c3efc4cd549c715a493',
      output_u: '95cbde9476e8907d7aade45cb4b873f88b595a68799fa152e6f8f7647aac7957',
    },
    {
      file: 'rfc7748.txt',
      input_scalar: '0900000000000000000000000000000000000000000000000000000000000000',
      input_u: '0900000000000000000000000000000000000000000000000000000000000000',
      output_u: '422c8e7a6227d7bca1350b3e2bb7279f7897b87bb6854b783c60e80311ae3079',
    },
  ],
  // RFC 5903 §8.1.
  'ecp-rfc5903.json': [
    {
      group: 19,
      i: 'c88f01f510d9ac3f70a292daa2316de544e9aab8afe84049c62a9c57862d1433',
      gix: 'dad0b65394221cf9b051e1feca5787d098dfe637fc90b9ef945d0c3772581180',
      giy: '5271a0461cdb8252d61f1c456fa3e59ab1f45b33accf5f58389e0577b8990bb3',
      r: 'c6ef9c5d78ae012a011164acb397ce2088685d8f06bf9be0b283ab46476bee53',
      grx: 'd12dfb5289c8d4f81208b70270398c342296970a0bccb74c736fc7554494bf63',
      gry: '56fbf3ca366cc23e8157854c13c58d6aac23f046ada30f8353e74f33039872ab',
      girx: 'd6840f6b42f6edafd13116e0e12565202fef8e9ece7dce03812464d04b9442de',
    },
  ],
  // Each names its RFC.
  'esp-packets.json': [
    {
      source: 'RFC 3602 case 6',
      cipher: 'aes-128-cbc',
      integrity: 'none',
      mode: 'transport',
      keymat: '90d382b410eeba7ad938c46cec1a82bf',
      plain:
        '4500003008fe00004001fa16c0a87b03c0a87b640800b5e8a80a0500a69c083d0b660e00777777777777777777777777',
      wire: '4500004c08fe00004032f9c9c0a87b03c0a87b64000043210000000869d08df7d203329db093fc4924e5bd80f51995881ec4e0c4488987ce742e8109689bb379d2d750c0d915dca346a89f75',
    },
    {
      source: 'RFC 3602 case 8',
      cipher: 'aes-128-cbc',
      integrity: 'none',
      mode: 'tunnel',
      keymat: '0123456789abcdef0123456789abcdef',
      plain:
        '45000044090c00004001f990c0a87b03c0a87bc80800d63caa0a0200c69c083da3de0300ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff',
      wire: '4500007c090d00004032f926c0a87b03c0a87bc8000087650000000585d47224b5f3dd5d2101d4ea8dffab2215b92683819596a8047232cc00f7048fe45318e11f8a0f62ede3c3fc61203bb50f980a08c9843fd3a1b06d5c07ff9639b7eb7dfb3512e5de435e7207ed971ef3d2726d9b5ef6affc6d17a0decbb13892',
    },
    {
      source: 'RFC 7634 appendix A',
      cipher: 'chacha20-poly1305',
      integrity: 'aead',
      mode: 'tunnel',
      keymat: '808182838485868788898a8b8c8d8e8f909192939495969798999a9b9c9d9e9fa0a1a2a3',
      plain:
        '45000054a6f200004001e778c6336405c000020508005b7a3a080000553bec100007362708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f202122232425262728292a2b2c2d2e2f3031323334353637',
      wire: '4500008c234500004032de5bcb007199cb0071050102030400000005101112131415161724039428b97f417e3c13753a4f05087b67c352e6a7fab1b982d466ef407ae5c614ee8099d52844eb61aa95dfab4c02f72aa71e7c4c4f64c9befe2facc638e8f3cbec163fac469b502773f6fb94e664da9165b82829f641e076aaa8266b7fb0f7b11b369907e1ad43',
    },
  ],
  // NIST SP 800-135.
  'ikev2-kdf.json': {
    full: [
      {
        prf: 'hmac-sha1',
        ni: '32b50d5f4a3763f3',
        nr: '9206a04b26564cb1',
        gir: '4b2c1f971981a8ad8d0abeafabf38cf75fc8349c148142465ed9c8b516b8be52',
        girNew: '863f3c9d06efd39d2b907b97f8699e5dd5251ef64a2a176f36ee40c87d4f9330',
        spiI: '34c9e7c188868785',
        spiR: '3ff77d760d2b2199',
        skeyseed: 'a9a7b222b59f8f48645f28a1db5b5f5d7479cba7',
        dkm: 'a14293677cc80ff8f9cc0eee30d895da9d8f405666e30ef0dfcb63c634a46002a2a63080e514a062768b76606f9fa5e992204fc5a670bde3f10d6b027113936a5c55b648a194ae587b0088d52204b702c979fa280870d2ed41efa9c549fd11198af1670b143d384bd275c5f594cf266b05ebadca855e4249520a441a81157435a7a56cc4',
        dkmChild:
          '8059e3ee8810e6c3a91bc8bcd2a7a41151b8d0e6ae239c7b38093ad85ef4c5811a8e7b5d1cdabd9560b2d5e092d1f24e2d4b85eccdf0ad0dc9abd94b51ee71814ca6dbc8bb51b6309f5b9545c7eb35cf5580b1e521a8fe20754a2d883ba0c2cf285f524aea6545b33106bc03e614296d319d41d4b50b3f510b1c0a22f3e664994d234cb4',
        dkmChildDh:
          'bb43244c1860ad65ee1e211ffe8bb3661750c8f89cb9f547df7f4fa61d37301628190e38c66232eab4b3ab14c400a5197dd3730ed4820a8a10394d51e1c0400052f63ebd36b0e7ef53aaed31eba4a5080d7d4b5666023a8bbb5ffb7857240f9a05884d1b7d2f933708450b7b3288f1fc863ab49fa901227cffc06e27899c7054d56fd74c',
        skeyseedRekey: '63e81194946ebd05df7df5ebf5d8750056bf1f1d',
      },
    ],
    prfPlus: [
      {
        prf: 'hmac-sha256',
        key: '37fde90b81d63692620f67367b62092e3efdc6a03509137d731004767ff35010',
        seed: 'ed80dc79912c32a935fb6d1a3feac07847c1858efc932ea4606fd05609624002',
        out: '63d018a08f7a29daa7d1f92cb63f45fa39bbaf5e5f1a78139613bb891e3e6bf9d0448f7c74e05b4c1a25c0b61e62c875e852f287e192d4ae536112db5197216400bd5e123470efc15f53161865fe8b19a1416518a157d651ecd2caddab6a9eae6a27a55af088218d5156edaa9789f934d9836ed43edffda553822202ff9f7d4860ca72e0',
      },
      {
        prf: 'hmac-sha384',
        key: '54436a9ea95d6ff79b967f4b07f6de976a376e8ea26aa9574709afc60243c9c141da4ca0e158e627a75ea87f6feb07ef',
        seed: 'd672b0bc852829b93509f3b7247063640f9a016d7b22223c85f710daf8b982d8',
        out: '10b00a654643b3b985764f86e23ef62431122fcc96de16e338a372bee49391db1f83a7358c080380abbf4af47cdb83b9530343168f7dbc9221260e1546c6b383e2235d2705a727f0b41aebf6a1b4c61cb460660152a17ba74c20d5191ba6841794945270d829587b7f3294639ea7b77149e1d07230ac16e0cd5ab236fa3212bd569ee70f',
      },
      {
        prf: 'hmac-sha512',
        key: 'daf9bd6f2f912da553867966af386e67909a8df0ca7e84b83b355cb7d7f1026f17d8ea34b5d57fd0d1ba389528fca1e81d1c8ce511b28a2458241143fee30ccc',
        seed: 'df7931db9b429e10b8aa8e4d460423939ba40af9157f47925383c7cd3d1046e6',
        out: '919a75deaeccbd393bebc89615f8a215edb7073b2319d86740221eee7a2deb92509044d7e61fcb1bf9676b3881c7ced49e6bba1549da3113601677a2445d91ac13a597335782dd3a9cf496d9e19b932f27dd35e36f8070d232d0a3b3f4c4a0b4ba4470778dc090f31f52ab1b6d81e4c7dfb35063ad96c327adcdbde714cc9a6b5ef049b8',
      },
    ],
  },
};
