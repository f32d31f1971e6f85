/* Serves a UDP socket a batch at a time. */
#include "engine.h"

#include <errno.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <time.h>

enum { MAX_QUERY_BYTES = 4096 };
/* A call returns to the event loop after a turn, so that nothing else waits long. Until then, if
 * queries come closely enough, it may wait for the next here: going through the loop for each one
 * would cost more than answering it. */
enum { TURN_MICROSECONDS = 1000, BUSY_TURN_MICROSECONDS = 4000, CLOSE_MICROSECONDS = 250 };

#if defined(__linux__) && !defined(DNSBL_WITHOUT_MMSG)
typedef struct mmsghdr Message;

static int receive_some(int fd, Message *messages, bool wait)
{
    PyThreadState *state = wait ? PyEval_SaveThread() : NULL;
    int count = recvmmsg(fd, messages, BATCH, wait ? MSG_WAITFORONE : MSG_DONTWAIT, NULL);
    if (state)
        PyEval_RestoreThread(state);
    return count;
}

static int send_some(int fd, Message *messages, int count) { return sendmmsg(fd, messages, (unsigned)count, MSG_DONTWAIT); }
#else
typedef struct { struct msghdr msg_hdr; unsigned msg_len; } Message;

static int receive_some(int fd, Message *messages, bool Py_UNUSED(wait))
{
    int count = 0;
    for (ssize_t size; count < BATCH && (size = recvmsg(fd, &messages[count].msg_hdr, MSG_DONTWAIT)) >= 0;)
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
    int64_t answered_at;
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

static bool set_aside(PyObject *odd, Bytes packet, const Block *client, const WayBack *way)
{
    PyObject *entry = Py_BuildValue("(y#y#y#)", packet.data, (Py_ssize_t)packet.size, client->bytes,
                                    (Py_ssize_t)client->size, way, (Py_ssize_t)sizeof *way);
    bool added = entry && PyList_Append(odd, entry) == 0;
    Py_XDECREF(entry);
    return added;
}

static bool answer_batch(Engine *engine, int fd, int received, PyObject *odd, Py_ssize_t room)
{
    Batch *batch = engine->batch;
    int64_t now = current_second();
    int replies = 0;
    bool well = true;
    Bytes packets[BATCH];
    for (int i = 0; i < received; i++)
        packets[i] = (Bytes){batch->received[i], batch->queries[i].msg_len};
    if (engine->zone_table.last_asked)
        prefetch(engine->zone_table.last_asked, packets, received);
    for (int i = 0; i < received; i++) {
        WayBack *way = &batch->ways[i];
        Bytes packet = packets[i];
        note_way_back(&batch->queries[i].msg_hdr, way);
        await_query(batch, i);
        Block client = client_of(way);
        ptrdiff_t size = well ? respond(engine, packet, &client, now, false, batch->written[replies]) : FAILED;
        if (size > 0) {
            batch->reply_data[replies] = (struct iovec){batch->written[replies], (size_t)size};
            batch->replies[replies].msg_hdr = addressed(way, &batch->reply_data[replies]);
            replies++;
        } else if (size == FOR_PYTHON && PyList_Size(odd) >= room) {
            counter_row(engine, 0)[C_SHED]++;
        } else if (size != NO_REPLY) {
            well = size == FOR_PYTHON && set_aside(odd, packet, &client, way);
        }
    }
    for (int done = 0; done < replies;) {
        int sent = send_some(fd, batch->replies + done, replies - done);
        done += sent > 0 ? sent : errno != EINTR; /* one that cannot be sent must not stop the rest */
    }
    return well;
}

static int64_t microseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

PyObject *engine_serve(PyObject *self, PyObject *arguments)
{
    Engine *engine = (Engine *)self;
    int fd, may_wait;
    Py_ssize_t room;
    if (!PyArg_ParseTuple(arguments, "inp", &fd, &room, &may_wait))
        return NULL;
    if (!engine->batch) {
        if (!(engine->batch = calloc(1, sizeof(Batch))))
            return PyErr_NoMemory();
        for (int i = 0; i < BATCH; i++)
            await_query(engine->batch, i);
    }
    PyObject *odd = PyList_New(0);
    int64_t began = microseconds(), now = began;
    bool wait = false, is_busy = may_wait && began - engine->batch->answered_at < CLOSE_MICROSECONDS;
    while (odd && now - began < (is_busy ? BUSY_TURN_MICROSECONDS : TURN_MICROSECONDS)) {
        int received = receive_some(fd, engine->batch->queries, wait);
        if (received <= 0)
            break;
        if (!answer_batch(engine, fd, received, odd, room))
            Py_CLEAR(odd);
        now = engine->batch->answered_at = microseconds();
        wait = is_busy && odd && !PyList_Size(odd);
        if (!wait && received < BATCH)
            break;
    }
    return odd;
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
    Py_RETURN_NONE;
}
