/* Reads and writes the Ethernet, IP and UDP headers around a DNS message.
 *
 * The filter in service/xdp_filter.py has chosen the frames by address and port. Their shape is
 * checked again here, since memory safety must not rest on it. */
#include "xdp.h"

enum { ETHER_IPV4 = 0x0800, ETHER_IPV6 = 0x86DD, PROTOCOL_UDP = 17, HOP_LIMIT = 64, DONT_FRAGMENT = 0x4000 };

/* RFC 1071, over 32 bits at a time. */
static uint64_t add_words(uint64_t sum, const uint8_t *data, size_t size)
{
    for (; size >= 4; data += 4, size -= 4)
        sum += get32(data);
    for (size_t i = 0; i < size; i++)
        sum += (uint32_t)data[i] << (i % 2 ? 0 : 8);
    return sum;
}

static uint16_t fold(uint64_t sum)
{
    while (sum >> 16)
        sum = (sum & 0xFFFF) + (sum >> 16);
    return (uint16_t)sum;
}

/* In both families the two addresses end where the UDP header starts. */
static uint64_t pseudo_header(const uint8_t *udp, size_t address_size, size_t udp_size)
{
    return add_words(PROTOCOL_UDP + udp_size, udp - 2 * address_size, 2 * address_size);
}

bool is_head(Bytes head)
{
    return head.size == ETHERNET_BYTES + IPV4_BYTES + UDP_BYTES || head.size == MAX_HEAD_BYTES;
}

bool frame_read(Bytes bytes, Frame *frame)
{
    if (bytes.size < ETHERNET_BYTES + IPV4_BYTES + UDP_BYTES)
        return false;
    const uint8_t *ip = bytes.data + ETHERNET_BYTES;
    bool is_ipv4 = get16(ip - 2) == ETHER_IPV4;
    size_t ip_size = is_ipv4 ? IPV4_BYTES : IPV6_BYTES, address_size = is_ipv4 ? 4 : 16;
    size_t head_size = ETHERNET_BYTES + ip_size + UDP_BYTES;
    if (bytes.size < head_size)
        return false;
    const uint8_t *udp = ip + ip_size;
    size_t udp_size = get16(udp + 4);
    if (udp_size < UDP_BYTES || udp_size - UDP_BYTES > bytes.size - head_size)
        return false;
    if (is_ipv4 ? ip[0] != 0x45 || ip[9] != PROTOCOL_UDP || get16(ip + 6) & 0x3FFF
                      || get16(ip + 2) != IPV4_BYTES + udp_size || fold(add_words(0, ip, IPV4_BYTES)) != 0xFFFF
                : get16(ip - 2) != ETHER_IPV6 || ip[0] >> 4 != 6 || ip[6] != PROTOCOL_UDP || get16(ip + 4) != udp_size)
        return false;
    /* A sender on this machine, behind a veth or a virtual card, leaves the sum to hardware that
     * is not there: the field then holds the sum of the pseudo-header alone. */
    uint64_t pseudo = pseudo_header(udp, address_size, udp_size);
    uint16_t given = get16(udp + 6);
    if (given ? given != fold(pseudo) && fold(add_words(pseudo, udp, udp_size)) != 0xFFFF : !is_ipv4)
        return false;
    frame->head = (Bytes){bytes.data, head_size};
    frame->packet = (Bytes){udp + UDP_BYTES, udp_size - UDP_BYTES};
    frame->client = (Block){.size = (int)address_size, .length = 8 * (int)address_size};
    memcpy(frame->client.bytes, udp - 2 * address_size, address_size);
    return true;
}

static void swap_into(uint8_t *out, const uint8_t *pair, size_t size)
{
    memcpy(out, pair + size, size);
    memcpy(out + size, pair, size);
}

size_t frame_write(Bytes head, size_t size, uint8_t *out)
{
    bool is_ipv4 = head.size != MAX_HEAD_BYTES;
    size_t address_size = is_ipv4 ? 4 : 16, udp_size = UDP_BYTES + size, udp_at = head.size - UDP_BYTES;
    uint8_t *ip = out + ETHERNET_BYTES, *udp = out + udp_at;
    swap_into(out, head.data, 6);
    set16(ip - 2, is_ipv4 ? ETHER_IPV4 : ETHER_IPV6);
    if (is_ipv4) {
        swap_into(udp - 8, head.data + udp_at - 8, 4);
        set32(ip, 0x45u << 24 | (uint32_t)(IPV4_BYTES + udp_size));
        set32(ip + 4, DONT_FRAGMENT);
        set32(ip + 8, (uint32_t)HOP_LIMIT << 24 | PROTOCOL_UDP << 16);
        set16(ip + 10, (uint16_t)~fold(add_words(0, ip, IPV4_BYTES)));
    } else {
        swap_into(udp - 32, head.data + udp_at - 32, 16);
        set32(ip, 6u << 28);
        set32(ip + 4, (uint32_t)udp_size << 16 | PROTOCOL_UDP << 8 | HOP_LIMIT);
    }
    swap_into(udp, head.data + udp_at, 2);
    set32(udp + 4, (uint32_t)udp_size << 16);
    uint16_t sum = (uint16_t)~fold(add_words(pseudo_header(udp, address_size, udp_size), udp, udp_size));
    set16(udp + 6, sum ? sum : 0xFFFF); /* 0 would mean "none" */
    return head.size + size;
}
