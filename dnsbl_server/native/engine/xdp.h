/* Queries that come through AF_XDP, as whole Ethernet frames. */
#ifndef XDP_H
#define XDP_H

#include "engine.h"

enum { ETHERNET_BYTES = 14, IPV4_BYTES = 20, IPV6_BYTES = 40, UDP_BYTES = 8 };
enum { MAX_HEAD_BYTES = ETHERNET_BYTES + IPV6_BYTES + UDP_BYTES };

/* xdp_frame.c. `head` is all of a frame up to its DNS message. */
typedef struct { Bytes head, packet; Block client; } Frame;
bool frame_read(Bytes bytes, Frame *frame);
bool is_head(Bytes head);
/* Puts the head of the reply in front of the `size` bytes that stand at out + head.size. */
size_t frame_write(Bytes head, size_t size, uint8_t *out);

/* xdp.c */
bool xdp_add_to(PyObject *module, PyObject *engine_type);

#endif
