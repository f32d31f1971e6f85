/* Gets a thread out of a blocking receive when other descriptors are ready or a deadline has come.
 *
 * A second thread polls those, and interrupts the first with a signal. A signal that arrives just
 * before the receive begins is lost, so it is sent again each millisecond until the alarm is
 * cleared. The second thread touches nothing of Python's. */
#include "engine.h"
#include "udp.h"

#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <unistd.h>

/* It is ignored by default, and nothing else here uses it. */
enum { INTERRUPTION = SIGURG };

typedef struct {
    struct pollfd watched[MAX_SOCKETS + 2]; /* the first is the pipe that says "look again" */
    int count;
    int64_t deadline;
    uint64_t number; /* 0 while no alarm is set */
} Setting;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Setting setting;
static pthread_t sleeper;
static atomic_bool has_rung;
static int news[2];

static bool ring(uint64_t number)
{
    pthread_mutex_lock(&lock);
    bool is_wanted = setting.number == number;
    if (is_wanted) {
        has_rung = true;
        pthread_kill(sleeper, INTERRUPTION);
    }
    pthread_mutex_unlock(&lock);
    return is_wanted;
}

static void *keep_watch(void *Py_UNUSED(argument))
{
    for (char scrap[64];;) {
        (void)!read(news[0], scrap, sizeof scrap);
        pthread_mutex_lock(&lock);
        Setting own = setting;
        pthread_mutex_unlock(&lock);
        if (own.number && poll(own.watched, (nfds_t)own.count, milliseconds_until(own.deadline)) <= 0)
            own.watched[0].revents = 0;
        while (own.number && !own.watched[0].revents && ring(own.number))
            poll(own.watched, 1, 1);
    }
    return NULL;
}

static void do_nothing(int Py_UNUSED(number)) {}

static bool start_thread(void)
{
    sigset_t all, former;
    pthread_t thread;
    if (sigaction(INTERRUPTION, &(struct sigaction){.sa_handler = do_nothing}, NULL) < 0 || pipe(news) < 0)
        return false;
    fcntl(news[0], F_SETFD, FD_CLOEXEC);
    fcntl(news[1], F_SETFD, FD_CLOEXEC);
    fcntl(news[1], F_SETFL, O_NONBLOCK);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &former);
    bool started = !pthread_create(&thread, NULL, keep_watch, NULL);
    sigdelset(&former, INTERRUPTION);
    pthread_sigmask(SIG_SETMASK, &former, NULL);
    return started && !pthread_detach(thread);
}

bool alarm_set(const struct pollfd *watched, int count, int64_t deadline)
{
    static uint64_t numbers;
    static pid_t owner; /* the thread does not outlive a fork */
    static bool is_working;
    if (!owner) {
        owner = getpid();
        is_working = start_thread();
    }
    if (!is_working || owner != getpid() || count > MAX_SOCKETS + 1)
        return false;
    pthread_mutex_lock(&lock);
    setting.watched[0] = (struct pollfd){news[0], POLLIN, 0};
    memcpy(setting.watched + 1, watched, (size_t)count * sizeof *watched);
    setting.count = count + 1;
    setting.deadline = deadline;
    setting.number = ++numbers;
    sleeper = pthread_self();
    has_rung = false;
    pthread_mutex_unlock(&lock);
    (void)!write(news[1], "", 1); /* if the pipe is full, it has news already */
    return true;
}

bool alarm_has_rung(void) { return has_rung; }

void alarm_clear(void)
{
    pthread_mutex_lock(&lock);
    setting.number = 0;
    pthread_mutex_unlock(&lock);
}
