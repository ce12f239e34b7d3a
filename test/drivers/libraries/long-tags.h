// The header as it is from version 1.5 on.
#include_next <intel-ipsec-mb.h>
#undef IMB_MAX_TAG_LEN
#define IMB_MAX_TAG_LEN 64
