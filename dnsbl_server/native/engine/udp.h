/* What udp.c and alarm.c share. Include it after engine.h. */
#ifndef UDP_H
#define UDP_H

#include <poll.h>
#include <time.h>

enum { MAX_SOCKETS = 256 };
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

/* alarm.c. A process has one alarm. `alarm_set` is false if it cannot be had. */
bool alarm_set(const struct pollfd *watched, int count, int64_t deadline);
bool alarm_has_rung(void);
void alarm_clear(void);

#endif
