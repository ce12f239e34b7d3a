// A frame is a virtio header and an IP packet, as a TUN device gives them. What sockets receive is
// put into the same form, so one piece of code cuts both into packets.
#pragma once

#include "batch.h"
#include "headers.h"

#include <linux/virtio_net.h>

#ifndef VIRTIO_NET_HDR_GSO_UDP_L4
#define VIRTIO_NET_HDR_GSO_UDP_L4 5
#endif

// What a TUN device may be given in one write.
typedef enum { JOIN_NOTHING, JOIN_TCP, JOIN_TCP_AND_UDP } joining;

typedef struct virtio_net_hdr virtio_header;

enum { MAX_FRAME_BYTES = sizeof(virtio_header) + MAX_PACKET_BYTES };

// Says into how many packets the frame at staging[start, start + length) will be cut.
frame_row measure_frame(const uint8_t *staging, size_t start, size_t length);
