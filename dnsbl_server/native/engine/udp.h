/* What udp.c, xdp.c and alarm.c share. Include it after engine.h. */
#ifndef UDP_H
#define UDP_H

#include <poll.h>
#include <time.h>

enum { MAX_SOCKETS = 1024 };       /* with the AF_XDP queues */
enum { TURN_MICROSECONDS = 1000 }; /* for one that is flooded, before the others are looked at */
static const int64_t NEVER = INT64_MAX;

static inline int64_t microseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

/* A time-out for poll(2), rounded up. A very long one ends early. */
static inline int milliseconds_until(int64_t deadline)
{
    int64_t left = deadline - microseconds();
    return deadline == NEVER ? -1 : left <= 0 ? 0 : left > 1000000000 ? 1000000 : (int)((left + 999) / 1000);
}

/* One call of Engine.serve. */
typedef struct {
    Engine *engine;
    PyObject *odd;
    Py_ssize_t room;
    bool has_failed, must_return;
} Shift;

/* udp.c. Keeps a packet for Python, or sheds it. False with an exception. */
bool set_aside(Shift *shift, int fd, Bytes packet, const Block *client, Bytes way_back);

/* xdp.c. `xdp_descriptor` is -1, with an exception, for anything but an open XdpQueue. */
int xdp_descriptor(PyObject *queue);
void xdp_drain(Shift *shift, PyObject *queue);

/* alarm.c. A process has one alarm. `alarm_set` is false if it cannot be had. */
bool alarm_set(const struct pollfd *watched, int count, int64_t deadline);
bool alarm_has_rung(void);
void alarm_clear(void);

#endif
