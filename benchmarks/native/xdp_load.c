/* Sends prepared frames through AF_XDP for a time, checks every reply, and prints one JSON object.
 *
 * Usage: xdp_load FILE INTERFACE MAP_FD SECONDS WINDOW
 *
 * FILE has 65,536 slots of 256 bytes: length, whether an answer is due, then an IPv4 frame whose
 * query has the slot's number as its id. MAP_FD is the socket map of a program that is attached to
 * the interface and takes the replies. At most WINDOW queries are unanswered at a time, so that a
 * slow server spends its core on answering and not on dropping. */
#define _GNU_SOURCE
#include <linux/bpf.h>
#include <linux/if_xdp.h>
#include <net/if.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { SLOTS = 65536, RING = 2048, FRAME = 2048, GROUP = 32, HEAD = 42 };
typedef struct { uint8_t length, listed, frame[254]; } Slot;
typedef struct { _Atomic uint32_t *producer, *consumer; void *slots; } Ring;

static Slot slots[SLOTS];

static void need(int condition, const char *what)
{
    if (!condition)
        perror(what), exit(1);
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static Ring map_ring(int fd, struct xdp_ring_offset at, off_t page)
{
    size_t slot = page >= (off_t)XDP_UMEM_PGOFF_FILL_RING ? sizeof(uint64_t) : sizeof(struct xdp_desc);
    char *base = mmap(NULL, at.desc + RING * slot, PROT_READ | PROT_WRITE, MAP_SHARED, fd, page);
    need(base != MAP_FAILED, "mmap");
    return (Ring){(void *)(base + at.producer), (void *)(base + at.consumer), base + at.desc};
}

int main(int count, char **arguments)
{
    need(count == 6, "usage");
    FILE *file = fopen(arguments[1], "rb");
    need(file && fread(slots, sizeof slots, 1, file), arguments[1]);
    uint8_t *area = mmap(NULL, 2 * RING * FRAME, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    static struct xdp_umem_reg memory = {.len = 2 * RING * FRAME, .chunk_size = FRAME};
    memory.addr = (uintptr_t)area;
    int fd = socket(AF_XDP, SOCK_RAW, 0), size = RING, queue = 0;
    need(!setsockopt(fd, SOL_XDP, XDP_UMEM_REG, &memory, sizeof memory), "umem");
    int options[] = {XDP_UMEM_FILL_RING, XDP_RX_RING, XDP_TX_RING, XDP_UMEM_COMPLETION_RING};
    for (int i = 0; i < 4; i++)
        need(!setsockopt(fd, SOL_XDP, options[i], &size, sizeof size), "ring");
    struct xdp_mmap_offsets at;
    need(!getsockopt(fd, SOL_XDP, XDP_MMAP_OFFSETS, &at, &(socklen_t){sizeof at}), "offsets");
    Ring fill = map_ring(fd, at.fr, XDP_UMEM_PGOFF_FILL_RING), in = map_ring(fd, at.rx, XDP_PGOFF_RX_RING);
    Ring out = map_ring(fd, at.tx, XDP_PGOFF_TX_RING), done = map_ring(fd, at.cr, XDP_UMEM_PGOFF_COMPLETION_RING);
    for (uint64_t i = 0; i < RING; i++)
        ((uint64_t *)fill.slots)[i] = i * FRAME;
    *fill.producer = RING;
    struct sockaddr_xdp address = {AF_XDP, XDP_COPY, if_nametoindex(arguments[2]), 0, 0};
    for (int tries = 0; bind(fd, (void *)&address, sizeof address); usleep(20000))
        need(++tries < 200, "bind"); /* the last run's socket is freed a moment later */
    static union bpf_attr update;
    update.map_fd = atoi(arguments[3]), update.key = (uintptr_t)&queue, update.value = (uintptr_t)&fd;
    need(!syscall(SYS_bpf, BPF_MAP_UPDATE_ELEM, &update, sizeof update), "map");

    uint32_t sent = 0, received = 0, lost = 0, wrong = 0;
    int window = atoi(arguments[5]);
    for (double time = now(), heard = time, end = time + atof(arguments[4]); time < end; time = now()) {
        for (uint32_t last = *in.producer; received != last; received++, heard = time) {
            struct xdp_desc one = ((struct xdp_desc *)in.slots)[received % RING];
            const uint8_t *reply = area + one.addr + HEAD;
            unsigned id = reply[0] << 8 | reply[1], rcode = reply[3] & 15, answers = reply[7];
            wrong += one.len < HEAD + 12 || (slots[id].listed ? rcode || !answers : answers || (rcode && rcode != 3));
            ((uint64_t *)fill.slots)[received % RING] = one.addr - one.addr % FRAME;
        }
        *fill.producer = received + RING, *in.consumer = received, *done.consumer = *done.producer;
        if (time - heard > 0.05)
            lost = sent - received, heard = time;
        if ((int)(sent - received - lost) + GROUP <= window) {
            for (int i = 0; i < GROUP; i++, sent++) {
                uint64_t place = (uint64_t)(RING + sent % RING) * FRAME;
                memcpy(area + place, slots[sent % SLOTS].frame, slots[sent % SLOTS].length);
                ((struct xdp_desc *)out.slots)[sent % RING] = (struct xdp_desc){place, slots[sent % SLOTS].length, 0};
            }
            *out.producer = sent;
        }
        if (*out.consumer != sent)
            sendto(fd, NULL, 0, MSG_DONTWAIT, NULL, 0);
        else
            sched_yield(); /* to the thread that receives for this side */
    }
    printf("{\"answered\": %u, \"lost\": %u, \"wrong\": %u}\n", received, lost, wrong);
}
