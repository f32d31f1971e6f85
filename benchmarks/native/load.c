/* Sends DNS queries to a loopback port for a time, checks every reply, and prints one JSON object.
 *
 * Usage: load FILE PORT SECONDS saturate|tcp|RATE
 *
 * FILE has 65,536 slots of 256 bytes: length, whether an answer is due, then a query whose id is
 * the slot's number. Each run of GROUP slots has one length, so that one segmented send carries
 * them all; that makes this program cheaper for each query than any server that it measures. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>

enum { SLOTS = 65536, GROUP = 16, PORTS = 256, CONNECTIONS = 8, WINDOW = 192, MICROSECONDS = 1000000 };
typedef struct { uint8_t length, listed, query[254]; } Slot;

static Slot slots[SLOTS];
static double sent_at[SLOTS];
static uint64_t sent, received, wrong, waits[MICROSECONDS + 1];

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void check(const uint8_t *reply, size_t size, double time)
{
    unsigned id = reply[0] << 8 | reply[1], rcode = reply[3] & 15, answers = reply[7];
    double waited = (time - sent_at[id]) * 1e6;
    received++;
    wrong += size < 12 || (slots[id].listed ? rcode || !answers : answers || (rcode && rcode != 3));
    waits[waited < MICROSECONDS ? (size_t)waited : MICROSECONDS]++;
}

static void send_queries(int fd, int count, bool tcp, double time)
{
    uint8_t data[GROUP * sizeof(Slot)];
    size_t size = 0;
    int length = slots[sent % SLOTS].length;
    for (int i = 0; i < count; i++, size += (size_t)length) {
        if (tcp) {
            data[size++] = 0;
            data[size++] = (uint8_t)length;
        }
        sent_at[sent % SLOTS] = time;
        memcpy(data + size, slots[sent++ % SLOTS].query, (size_t)length);
    }
    if (!tcp && count > 1)
        setsockopt(fd, SOL_UDP, UDP_SEGMENT, &length, sizeof length);
    if (send(fd, data, size, 0) < 0)
        perror("send"), exit(1);
}

static void receive_udp(int fd)
{
    static uint8_t data[GROUP][1280];
    struct mmsghdr messages[GROUP];
    struct iovec parts[GROUP];
    for (int i = 0; i < GROUP; i++) {
        parts[i] = (struct iovec){data[i], sizeof data[i]};
        messages[i].msg_hdr = (struct msghdr){.msg_iov = &parts[i], .msg_iovlen = 1};
    }
    int count = recvmmsg(fd, messages, GROUP, MSG_DONTWAIT, NULL);
    double time = now();
    for (int i = 0; i < count; i++)
        check(data[i], messages[i].msg_len, time);
}

static void receive_tcp(int fd, int connection)
{
    static uint8_t buffers[CONNECTIONS][1 << 17];
    static size_t held[CONNECTIONS];
    uint8_t *data = buffers[connection];
    ssize_t got = recv(fd, data + held[connection], sizeof *buffers - held[connection], MSG_DONTWAIT);
    size_t size = held[connection] + (got > 0 ? (size_t)got : 0), at = 0, length;
    double time = now();
    for (; size - at >= 2 && size - at - 2 >= (length = data[at] << 8 | data[at + 1]); at += 2 + length)
        check(data + at + 2, length, time);
    memmove(data, data + at, held[connection] = size - at);
}

static size_t percentile(double share)
{
    size_t wait = 0;
    for (uint64_t seen = waits[0]; wait < MICROSECONDS && seen < share * received;)
        seen += waits[++wait];
    return wait;
}

int main(int count, char **arguments)
{
    FILE *file = count == 5 ? fopen(arguments[1], "rb") : NULL;
    if (!file || fread(slots, sizeof slots, 1, file) != 1)
        return fputs("usage: load FILE PORT SECONDS saturate|tcp|RATE\n", stderr), 2;
    struct sockaddr_in server = {AF_INET, htons(atoi(arguments[2])), {htonl(INADDR_LOOPBACK)}};
    double seconds = atof(arguments[3]), rate = atof(arguments[4]);
    bool tcp = !strcmp(arguments[4], "tcp");
    int fds[PORTS], sockets = tcp ? CONNECTIONS : PORTS, poller = epoll_create1(0), on = 1;
    for (int i = 0; i < sockets; i++) {
        fds[i] = socket(AF_INET, tcp ? SOCK_STREAM : SOCK_DGRAM, 0);
        if (connect(fds[i], (struct sockaddr *)&server, sizeof server) < 0)
            return perror("connect"), 1;
        setsockopt(fds[i], IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        epoll_ctl(poller, EPOLL_CTL_ADD, fds[i], &(struct epoll_event){EPOLLIN, {.u32 = (uint32_t)i}});
    }
    double start = now(), time, patience = seconds < 3 ? seconds / 3 : 1; /* for the last replies */
    for (int turn = 0; (time = now()) < start + seconds + (received < sent ? patience : 0);) {
        if (time < start + seconds && rate)
            for (int i = 0; i < GROUP && sent < (time - start) * rate; i++)
                send_queries(fds[turn++ % sockets], 1, tcp, time);
        while (time < start + seconds && !rate && sent - received + GROUP <= WINDOW)
            send_queries(fds[turn++ % sockets], GROUP, tcp, time);
        /* Saturating, collect a little later and so more at once. */
        while (!rate && now() < time + 100e-6) {}
        struct epoll_event events[PORTS];
        for (int i = 0, ready = epoll_wait(poller, events, PORTS, 0); i < ready; i++) {
            int which = (int)events[i].data.u32;
            tcp ? receive_tcp(fds[which], which) : receive_udp(fds[which]);
        }
    }
    printf("{\"answered\": %lu, \"lost\": %lu, \"wrong\": %lu, \"p50\": %zu, \"p99\": %zu}\n", received,
           sent - received, wrong, percentile(0.5), percentile(0.99));
}
