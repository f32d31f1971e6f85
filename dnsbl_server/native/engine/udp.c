/* Serves the UDP sockets and the AF_XDP queues, in the place where the event loop would sleep.
 *
 * Going round the loop costs several times what an answer does, so this waits for queries itself,
 * and returns only when the loop has something to do. It waits in one of two ways:
 *
 * - poll(2) on all of them and on the loop's own descriptor. That is a third system call for
 *   each lone query, and a fifth more CPU.
 * - Once one socket has been all that needed attention many times in a row: a blocking receive on
 *   that socket, as the simplest server does. alarm.c watches everything else meanwhile. Being
 *   interrupted costs as much as some dozens of polls, so the more often that happens, the longer
 *   the streak that it takes to try again.
 *
 * Queries that have piled up are received and sent 64 at a time. */
#include "engine.h"
#include "udp.h"

#include <errno.h>
#include <netinet/in.h>
#include <sys/socket.h>

enum { MAX_QUERY_BYTES = 4096 };
enum { SHORTEST_STREAK = 2, LONGEST_STREAK = 1024, WORTHWHILE_RECEIVES = 48 };
enum { LONE_RECEIVES = 15 }; /* of one query each, before we look whether there is a queue */

#if defined(__linux__) && !defined(DNSBL_WITHOUT_MMSG)
typedef struct mmsghdr Message;

static int receive_some(int fd, Message *messages, bool wait)
{
    return recvmmsg(fd, messages, BATCH, wait ? MSG_WAITFORONE : MSG_DONTWAIT, NULL);
}

static int send_some(int fd, Message *messages, int count) { return sendmmsg(fd, messages, (unsigned)count, MSG_DONTWAIT); }
#else
typedef struct { struct msghdr msg_hdr; unsigned msg_len; } Message;

static int receive_some(int fd, Message *messages, bool wait)
{
    int count = 0;
    for (ssize_t size; count < BATCH && (size = recvmsg(fd, &messages[count].msg_hdr, wait && !count ? 0 : MSG_DONTWAIT)) >= 0;)
        messages[count++].msg_len = (unsigned)size;
    return count;
}

static int send_some(int fd, Message *messages, int Py_UNUSED(count))
{
    return sendmsg(fd, &messages->msg_hdr, MSG_DONTWAIT) < 0 ? -1 : 1;
}
#endif

/* Who asked, and (on a wildcard socket) which of our addresses they asked. */
typedef struct {
    union { struct sockaddr any; struct sockaddr_in four; struct sockaddr_in6 six; } peer;
    socklen_t peer_size, control_size;
    _Alignas(struct cmsghdr) uint8_t control[64];
} WayBack;

struct Batch {
    Message queries[BATCH], replies[BATCH];
    struct iovec query_data[BATCH], reply_data[BATCH];
    WayBack ways[BATCH];
    int streak_needed;
    /* Off a power of two, or the start of every packet would contend for the same cache lines. */
    uint8_t received[BATCH][MAX_QUERY_BYTES + 192], written[BATCH][MAX_UDP_BYTES];
};

static void await_query(Batch *batch, int i)
{
    WayBack *way = &batch->ways[i];
    batch->query_data[i] = (struct iovec){batch->received[i], MAX_QUERY_BYTES};
    batch->queries[i].msg_hdr = (struct msghdr){
        .msg_name = &way->peer, .msg_namelen = sizeof way->peer, .msg_iov = &batch->query_data[i],
        .msg_iovlen = 1, .msg_control = way->control, .msg_controllen = sizeof way->control,
    };
}

/* Turns "sent to this address" into "send from this address", by whichever interface routes best. */
static void note_way_back(struct msghdr *query, WayBack *way)
{
    way->peer_size = query->msg_namelen;
    way->control_size = query->msg_flags & MSG_CTRUNC ? 0 : (socklen_t)query->msg_controllen;
#ifdef IP_PKTINFO
    struct cmsghdr *control = way->control_size ? CMSG_FIRSTHDR(query) : NULL;
    if (control && control->cmsg_level == IPPROTO_IP && control->cmsg_type == IP_PKTINFO) {
        struct in_pktinfo *info = (struct in_pktinfo *)CMSG_DATA(control);
        *info = (struct in_pktinfo){.ipi_spec_dst = info->ipi_addr};
    }
#endif
}

static struct msghdr addressed(WayBack *way, struct iovec *data)
{
    return (struct msghdr){
        .msg_name = &way->peer, .msg_namelen = way->peer_size, .msg_iov = data, .msg_iovlen = 1,
        .msg_control = way->control_size ? way->control : NULL, .msg_controllen = way->control_size,
    };
}

static Block client_of(const WayBack *way)
{
    Block client = {.size = 4, .length = 32};
    if (way->peer.any.sa_family == AF_INET6) {
        client = (Block){.size = 16, .length = 128};
        memcpy(client.bytes, &way->peer.six.sin6_addr, 16);
    } else {
        memcpy(client.bytes, &way->peer.four.sin_addr, 4);
    }
    return client;
}

/* The cheapest calls there are, for a socket whose queries come without control data. */
static int receive_one(int fd, Batch *batch)
{
    struct msghdr *query = &batch->queries[0].msg_hdr;
    ssize_t size = recvfrom(fd, batch->received[0], MAX_QUERY_BYTES, 0, query->msg_name, &query->msg_namelen);
    query->msg_controllen = 0;
    batch->queries[0].msg_len = (unsigned)size;
    return size < 0 ? -1 : 1;
}

static void send_replies(int fd, Batch *batch, int count)
{
    const struct msghdr *first = &batch->replies[0].msg_hdr;
    if (count == 1 && !first->msg_controllen) {
        (void)!sendto(fd, batch->written[0], batch->reply_data[0].iov_len, MSG_DONTWAIT, first->msg_name, first->msg_namelen);
        return;
    }
    for (int done = 0; done < count;) {
        int sent = send_some(fd, batch->replies + done, count - done);
        done += sent > 0 ? sent : errno != EINTR; /* one that cannot be sent must not stop the rest */
    }
}

bool set_aside(Shift *shift, int fd, Bytes packet, const Block *client, Bytes way_back)
{
    if (PyList_Size(shift->odd) >= shift->room) {
        counter_row(shift->engine, 0)[C_SHED]++;
        return true;
    }
    PyObject *entry = Py_BuildValue("(iy#y#y#)", fd, packet.data, (Py_ssize_t)packet.size, client->bytes,
                                    (Py_ssize_t)client->size, way_back.data, (Py_ssize_t)way_back.size);
    bool added = entry && PyList_Append(shift->odd, entry) == 0;
    Py_XDECREF(entry);
    shift->must_return = true;
    return added;
}

static void answer_batch(Shift *shift, int fd, int received)
{
    Engine *engine = shift->engine;
    Batch *batch = engine->batch;
    int64_t now = current_second();
    int replies = 0;
    Bytes packets[BATCH];
    for (int i = 0; i < received; i++)
        packets[i] = (Bytes){batch->received[i], batch->queries[i].msg_len};
    if (engine->zone_table.last_asked)
        prefetch(engine->zone_table.last_asked, packets, received);
    for (int i = 0; i < received; i++) {
        WayBack *way = &batch->ways[i];
        note_way_back(&batch->queries[i].msg_hdr, way);
        await_query(batch, i);
        Block client = client_of(way);
        ptrdiff_t size = shift->has_failed ? FAILED : respond(engine, packets[i], &client, now, false, batch->written[replies]);
        if (size > 0) {
            batch->reply_data[replies] = (struct iovec){batch->written[replies], (size_t)size};
            batch->replies[replies].msg_hdr = addressed(way, &batch->reply_data[replies]);
            replies++;
        } else if (size != NO_REPLY) {
            shift->has_failed = size == FAILED || !set_aside(shift, fd, packets[i], &client, (Bytes){(uint8_t *)way, sizeof *way});
        }
    }
    send_replies(fd, batch, replies);
    shift->must_return |= shift->has_failed || (replies && engine->zone_table.log);
}

/* Answers what waits on a socket, for one turn at most. */
static void drain(Shift *shift, int fd)
{
    for (int64_t end = 0; !shift->has_failed;) {
        int received = receive_some(fd, shift->engine->batch->queries, false);
        if (received > 0)
            answer_batch(shift, fd, received);
        if (received < BATCH)
            return;
        int64_t now = microseconds();
        if (end && now >= end)
            return;
        end = end ? end : now + TURN_MICROSECONDS;
    }
}

/* Sleeps on one socket until anything else wants attention. */
static void serve_alone(Shift *shift, struct pollfd *watched, int count, int which, int64_t deadline)
{
    Batch *batch = shift->engine->batch;
    int fd = watched[which].fd, receives = 0, lone = 0;
    watched[which].fd = -1;
    bool is_set = alarm_set(watched, count, deadline);
    watched[which].fd = fd;
    while (is_set && !shift->must_return && !alarm_has_rung()) {
        PyThreadState *state = PyEval_SaveThread();
        int received = lone ? receive_one(fd, batch) : receive_some(fd, batch->queries, true);
        PyEval_RestoreThread(state);
        if (received <= 0) {
            await_query(batch, 0);
            break;
        }
        answer_batch(shift, fd, received);
        lone = lone ? lone - 1 : received == 1 && !batch->ways[0].control_size ? LONE_RECEIVES : 0;
        receives += receives < WORTHWHILE_RECEIVES;
    }
    alarm_clear();
    int needed = receives < WORTHWHILE_RECEIVES ? batch->streak_needed * 2 : batch->streak_needed / 2;
    if (needed >= SHORTEST_STREAK && needed <= LONGEST_STREAK)
        batch->streak_needed = needed;
}

/* `watched` has the queues, then the sockets, and last the event loop's descriptor. */
static void serve_all(Shift *shift, PyObject *queues, struct pollfd *watched, int count, int64_t deadline)
{
    Py_ssize_t queue_count = PyTuple_Size(queues);
    for (int last = -1, streak = 0; !shift->must_return;) {
        int timeout = milliseconds_until(deadline);
        PyThreadState *state = PyEval_SaveThread();
        int ready = poll(watched, (nfds_t)count, timeout);
        PyEval_RestoreThread(state);
        for (int i = 0; ready > 0 && i < count - 1; i++) {
            if (watched[i].revents && i < queue_count) {
                xdp_drain(shift, PyTuple_GetItem(queues, i));
                streak = 0;
            } else if (watched[i].revents) {
                drain(shift, watched[i].fd);
                streak = i == last ? streak + 1 : 1;
                last = i;
            }
        }
        if (ready <= 0 || !timeout || watched[count - 1].revents)
            return;
        if (streak >= shift->engine->batch->streak_needed && !shift->must_return) {
            serve_alone(shift, watched, count, last, deadline);
            streak = 0;
        }
    }
}

PyObject *engine_serve(PyObject *self, PyObject *arguments)
{
    Shift shift = {.engine = (Engine *)self};
    struct pollfd watched[MAX_SOCKETS + 1];
    PyObject *sockets, *queues;
    int loop;
    double timeout;
    if (!PyArg_ParseTuple(arguments, "O!O!idn", &PyTuple_Type, &sockets, &PyTuple_Type, &queues, &loop, &timeout, &shift.room))
        return NULL;
    Py_ssize_t queue_count = PyTuple_Size(queues), count = queue_count + PyTuple_Size(sockets);
    if (count > MAX_SOCKETS)
        return PyErr_Format(PyExc_ValueError, "more than %d sockets and queues", MAX_SOCKETS);
    for (Py_ssize_t i = 0; i < count; i++) {
        int fd = i < queue_count ? xdp_descriptor(PyTuple_GetItem(queues, i))
                                 : PyObject_AsFileDescriptor(PyTuple_GetItem(sockets, i - queue_count));
        if (fd < 0)
            return NULL;
        watched[i] = (struct pollfd){fd, POLLIN, 0};
    }
    watched[count] = (struct pollfd){loop, POLLIN, 0};
    if (!shift.engine->batch) {
        Batch *batch = shift.engine->batch = calloc(1, sizeof(Batch));
        if (!batch)
            return PyErr_NoMemory();
        batch->streak_needed = 4 * SHORTEST_STREAK;
        for (int i = 0; i < BATCH; i++)
            await_query(batch, i);
    }
    if ((shift.odd = PyList_New(0)))
        serve_all(&shift, queues, watched, (int)count + 1, timeout >= 0 && timeout < 1e9 ? microseconds() + (int64_t)(timeout * 1e6) : NEVER);
    if (shift.has_failed)
        Py_CLEAR(shift.odd);
    return shift.odd;
}

PyObject *udp_send(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    int fd;
    char *reply, *packed;
    Py_ssize_t size, packed_size;
    WayBack way = {.peer_size = sizeof way.peer + 1};
    if (!PyArg_ParseTuple(arguments, "iy#y#", &fd, &reply, &size, &packed, &packed_size))
        return NULL;
    if (packed_size == sizeof way)
        memcpy(&way, packed, sizeof way);
    if (way.peer_size > sizeof way.peer || way.control_size > sizeof way.control)
        return PyErr_Format(PyExc_ValueError, "not a way back that Engine.serve gave");
    struct iovec data = {reply, (size_t)size};
    struct msghdr message = addressed(&way, &data);
    (void)!sendmsg(fd, &message, MSG_DONTWAIT); /* UDP may lose it anyway */
    return Py_NewRef(Py_None);
}
