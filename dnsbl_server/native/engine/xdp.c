/* An AF_XDP socket on one queue of a network card. ../_engine.pyi documents it.
 *
 * The socket shares its frames and four rings with the kernel. Half of the frames go round between
 * the fill ring and the receive ring. Each of the others belongs to one slot of the transmit ring.
 * So the rings' own counters are all the state there is, and a worker that replaces one which was
 * killed carries on where that one stopped, without the privileges that opening a socket needs. */
#include "xdp.h"
#include "udp.h"

#include <errno.h>

#if defined(__linux__) && __has_include(<linux/if_xdp.h>)
#include <linux/if_xdp.h>
#endif

static PyObject *engine_class, *queue_class;

/* For tests and the fuzzer: one frame through the same steps as `answer_batch` takes. */
static PyObject *answer_frame(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    Engine *engine;
    const uint8_t *data;
    Py_ssize_t data_size;
    long long now;
    uint8_t out[MAX_HEAD_BYTES + MAX_UDP_BYTES];
    Frame frame;
    if (!PyArg_ParseTuple(arguments, "O!y#L", engine_class, &engine, &data, &data_size, &now))
        return NULL;
    ptrdiff_t size = NO_REPLY;
    if (frame_read((Bytes){data, (size_t)data_size}, &frame))
        size = respond(engine, frame.packet, &frame.client, now, false, out + frame.head.size);
    if (size < 0)
        return size == FAILED ? NULL : Py_NewRef(Py_None);
    return PyBytes_FromStringAndSize((char *)out, size ? (Py_ssize_t)frame_write(frame.head, (size_t)size, out) : 0);
}

#ifdef XDP_USE_NEED_WAKEUP
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { FAMILY_XDP = 44, LEVEL_XDP = 283, SLOTS = 2048, FRAME_BYTES = 2048, AREA_BYTES = 2 * SLOTS * FRAME_BYTES };
enum { FILL, RECEIVE, TRANSMIT, COMPLETION, RINGS };

typedef struct { uint32_t *producer, *consumer, *flags; void *slots, *mapping; size_t size; } Ring;
typedef struct {
    PyObject_HEAD
    int fd;
    uint8_t *area;
    Ring rings[RINGS];
} Queue;

static inline uint32_t load(const uint32_t *counter) { return __atomic_load_n(counter, __ATOMIC_ACQUIRE); }
static inline void store(uint32_t *counter, uint32_t value) { __atomic_store_n(counter, value, __ATOMIC_RELEASE); }

static bool map_ring(Queue *self, int which, const struct xdp_ring_offset *at, size_t slot_size, off_t page)
{
    size_t size = at->desc + SLOTS * slot_size;
    uint8_t *base = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, self->fd, page);
    if (base == MAP_FAILED)
        return false;
    self->rings[which] = (Ring){(uint32_t *)(base + at->producer), (uint32_t *)(base + at->consumer),
                                (uint32_t *)(base + at->flags), base + at->desc, base, size};
    return true;
}

static bool open_queue(Queue *self, unsigned interface, unsigned number)
{
    void *area = mmap(NULL, AREA_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (area == MAP_FAILED)
        return false;
    self->area = area;
    struct xdp_umem_reg memory;
    memset(&memory, 0, sizeof memory); /* newer kernels read what older headers leave as padding */
    memory.addr = (uintptr_t)area, memory.len = AREA_BYTES, memory.chunk_size = FRAME_BYTES;
    if ((self->fd = socket(FAMILY_XDP, SOCK_RAW | SOCK_CLOEXEC, 0)) < 0
        || setsockopt(self->fd, LEVEL_XDP, XDP_UMEM_REG, &memory, sizeof memory))
        return false;
    const int slots = SLOTS, options[RINGS] = {XDP_UMEM_FILL_RING, XDP_RX_RING, XDP_TX_RING, XDP_UMEM_COMPLETION_RING};
    for (int i = 0; i < RINGS; i++)
        if (setsockopt(self->fd, LEVEL_XDP, options[i], &slots, sizeof slots))
            return false;
    struct xdp_mmap_offsets at;
    socklen_t size = sizeof at;
    if (getsockopt(self->fd, LEVEL_XDP, XDP_MMAP_OFFSETS, &at, &size))
        return false;
    errno = EOPNOTSUPP; /* a kernel before 5.4 has rings without flags */
    if (size != sizeof at || !map_ring(self, FILL, &at.fr, sizeof(uint64_t), (off_t)XDP_UMEM_PGOFF_FILL_RING)
        || !map_ring(self, RECEIVE, &at.rx, sizeof(struct xdp_desc), XDP_PGOFF_RX_RING)
        || !map_ring(self, TRANSMIT, &at.tx, sizeof(struct xdp_desc), XDP_PGOFF_TX_RING)
        || !map_ring(self, COMPLETION, &at.cr, sizeof(uint64_t), (off_t)XDP_UMEM_PGOFF_COMPLETION_RING))
        return false;
    for (uint64_t i = 0; i < SLOTS; i++)
        ((uint64_t *)self->rings[FILL].slots)[i] = i * FRAME_BYTES;
    store(self->rings[FILL].producer, SLOTS);
    struct sockaddr_xdp address = {FAMILY_XDP, XDP_USE_NEED_WAKEUP, interface, number, 0};
    return !bind(self->fd, (struct sockaddr *)&address, sizeof address);
}

static PyObject *queue_close(PyObject *object, PyObject *Py_UNUSED(ignored))
{
    Queue *self = (Queue *)object;
    for (int i = 0; i < RINGS; i++)
        if (self->rings[i].mapping)
            munmap(self->rings[i].mapping, self->rings[i].size);
    if (self->area)
        munmap(self->area, AREA_BYTES);
    if (self->fd >= 0)
        close(self->fd);
    memset(self->rings, 0, sizeof self->rings);
    self->area = NULL, self->fd = -1;
    return Py_NewRef(Py_None);
}

static void queue_dealloc(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    Py_DECREF(queue_close(self, NULL));
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *queue_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(keywords))
{
    unsigned interface, number;
    Queue *self = PyArg_ParseTuple(arguments, "II", &interface, &number) ? (Queue *)PyType_GenericAlloc(type, 0) : NULL;
    if (!self)
        return NULL;
    self->fd = -1;
    if (open_queue(self, interface, number))
        return (PyObject *)self;
    PyErr_SetFromErrno(PyExc_OSError);
    Py_DECREF((PyObject *)self);
    return NULL;
}

static PyObject *queue_fileno(PyObject *self, PyObject *Py_UNUSED(ignored)) { return PyLong_FromLong(((Queue *)self)->fd); }

static bool is_open(const Queue *self)
{
    if (self->fd < 0)
        PyErr_SetString(PyExc_ValueError, "the queue is closed");
    return self->fd >= 0;
}

static uint8_t *frame_of(const Queue *self, uint32_t slot) { return self->area + (size_t)(SLOTS + slot % SLOTS) * FRAME_BYTES; }

/* The frame of a slot of the transmit ring; NULL if the kernel still has it. */
static uint8_t *free_frame(Queue *self, uint32_t slot)
{
    if (slot - *self->rings[COMPLETION].consumer >= SLOTS) {
        store(self->rings[COMPLETION].consumer, load(self->rings[COMPLETION].producer));
        if (slot - *self->rings[COMPLETION].consumer >= SLOTS)
            return NULL;
    }
    return frame_of(self, slot);
}

static void fill_slot(Queue *self, uint32_t slot, uint8_t *out, Bytes head, size_t size)
{
    struct xdp_desc *slots = self->rings[TRANSMIT].slots;
    slots[slot % SLOTS] = (struct xdp_desc){(uint64_t)(out - self->area), (uint32_t)frame_write(head, size, out), 0};
}

/* Without zero-copy the kernel sends only during a system call, and only some frames with each. */
static void transmit(Queue *self, uint32_t end)
{
    Ring *ring = &self->rings[TRANSMIT];
    store(ring->producer, end);
    for (uint32_t sent = load(ring->consumer); sent != end && load(ring->flags) & XDP_RING_NEED_WAKEUP;) {
        (void)!sendto(self->fd, NULL, 0, MSG_DONTWAIT, NULL, 0);
        uint32_t before = sent;
        if ((sent = load(ring->consumer)) == before)
            break;
    }
}

static void answer_batch(Shift *shift, Queue *self)
{
    Engine *engine = shift->engine;
    Ring *fill = &self->rings[FILL], *receive = &self->rings[RECEIVE];
    /* The fill ring is moved on first, so that is the counter to trust after a crash. */
    uint32_t first = *fill->producer - SLOTS, waiting = load(receive->producer) - first;
    uint32_t taken = waiting < BATCH ? waiting : BATCH, slot = *self->rings[TRANSMIT].producer;
    Frame frames[BATCH];
    Bytes packets[BATCH];
    int count = 0;
    for (uint32_t i = 0; i < taken; i++) {
        struct xdp_desc in = ((struct xdp_desc *)receive->slots)[(first + i) % SLOTS];
        ((uint64_t *)fill->slots)[(first + i) % SLOTS] = in.addr - in.addr % FRAME_BYTES;
        bool is_inside = in.addr < SLOTS * FRAME_BYTES && in.len <= FRAME_BYTES - in.addr % FRAME_BYTES;
        if (is_inside && frame_read((Bytes){self->area + in.addr, in.len}, &frames[count])) {
            packets[count] = frames[count].packet;
            count++;
        } else {
            counter_row(engine, 0)[C_IGNORED]++;
        }
    }
    if (engine->zone_table.last_asked)
        prefetch(engine->zone_table.last_asked, packets, count);
    int64_t now = current_second();
    for (Frame *frame = frames; !shift->has_failed && frame < frames + count; frame++) {
        uint8_t *out = free_frame(self, slot);
        for (int line = 0; line < 3; line++) /* a frame has left the cache by the time its turn comes again */
            __builtin_prefetch(frame_of(self, slot + 3) + 64 * line, 1);
        ptrdiff_t size = out ? respond(engine, frame->packet, &frame->client, now, false, out + frame->head.size) : NO_REPLY;
        if (size > 0)
            fill_slot(self, slot++, out, frame->head, (size_t)size);
        else if (!out)
            counter_row(engine, 0)[C_SHED]++;
        else if (size != NO_REPLY)
            shift->has_failed = size == FAILED || !set_aside(shift, self->fd, frame->packet, &frame->client, frame->head);
    }
    store(fill->producer, first + SLOTS + taken);
    store(receive->consumer, first + taken);
    transmit(self, slot);
    shift->must_return |= shift->has_failed || (count && engine->zone_table.log);
}

void xdp_drain(Shift *shift, PyObject *queue)
{
    Queue *self = (Queue *)queue;
    const Ring *receive = &self->rings[RECEIVE];
    for (int64_t end = microseconds() + TURN_MICROSECONDS; self->fd >= 0 && !shift->has_failed;) {
        answer_batch(shift, self);
        if (load(receive->producer) == *receive->consumer || microseconds() >= end) {
            if (load(self->rings[FILL].flags) & XDP_RING_NEED_WAKEUP) /* the driver had run out of frames */
                (void)!recvfrom(self->fd, NULL, 0, MSG_DONTWAIT, NULL, NULL);
            return;
        }
    }
}

int xdp_descriptor(PyObject *queue)
{
    if (Py_TYPE(queue) != (PyTypeObject *)queue_class) {
        PyErr_SetString(PyExc_TypeError, "not an XdpQueue");
        return -1;
    }
    return is_open((Queue *)queue) ? ((Queue *)queue)->fd : -1;
}

static PyObject *queue_send(PyObject *object, PyObject *arguments)
{
    Queue *self = (Queue *)object;
    const uint8_t *reply, *head;
    Py_ssize_t size, head_size;
    if (!PyArg_ParseTuple(arguments, "y#y#", &reply, &size, &head, &head_size) || !is_open(self))
        return NULL;
    Bytes way_back = {head, (size_t)head_size};
    if (!is_head(way_back))
        return PyErr_Format(PyExc_ValueError, "not a way back that Engine.serve gave");
    uint32_t slot = *self->rings[TRANSMIT].producer;
    uint8_t *out = size <= FRAME_BYTES - head_size ? free_frame(self, slot) : NULL;
    if (out) { /* UDP may lose it anyway */
        memcpy(out + head_size, reply, (size_t)size);
        fill_slot(self, slot, out, way_back, (size_t)size);
        transmit(self, slot + 1);
    }
    return Py_NewRef(Py_None);
}

static PyObject *call_bpf(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    int command;
    const char *attributes;
    Py_ssize_t size;
    uint64_t copy[32] = {0}; /* the kernel writes to some of its fields */
    if (!PyArg_ParseTuple(arguments, "iy#", &command, &attributes, &size))
        return NULL;
    if ((size_t)size > sizeof copy)
        return PyErr_Format(PyExc_ValueError, "the attributes are too long");
    memcpy(copy, attributes, (size_t)size);
    long result = syscall(SYS_bpf, command, copy, (unsigned)size);
    return result < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromLong(result);
}

static PyMethodDef queue_methods[] = {
    {"fileno", queue_fileno, METH_NOARGS, NULL},
    {"send", queue_send, METH_VARARGS, NULL},
    {"close", queue_close, METH_NOARGS, NULL},
    {0},
};
static PyType_Slot queue_slots[] = {
    {Py_tp_new, queue_new}, {Py_tp_dealloc, queue_dealloc}, {Py_tp_methods, queue_methods}, {0},
};
#else
typedef PyObject Queue;

static PyObject *call_bpf(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments))
{
    errno = ENOSYS;
    return PyErr_SetFromErrno(PyExc_OSError);
}

static PyObject *queue_new(PyTypeObject *Py_UNUSED(type), PyObject *arguments, PyObject *Py_UNUSED(keywords))
{
    return call_bpf(NULL, arguments);
}

int xdp_descriptor(PyObject *Py_UNUSED(queue))
{
    call_bpf(NULL, NULL);
    return -1;
}

void xdp_drain(Shift *Py_UNUSED(shift), PyObject *Py_UNUSED(queue)) {}

static PyType_Slot queue_slots[] = {{Py_tp_new, queue_new}, {0}};
#endif

static PyType_Spec queue_spec = {
    "dnsbl_server.native._engine.XdpQueue", sizeof(Queue), 0, Py_TPFLAGS_DEFAULT, queue_slots,
};
static PyMethodDef functions[] = {
    {"answer_frame", answer_frame, METH_VARARGS, NULL}, {"bpf", call_bpf, METH_VARARGS, NULL}, {0},
};

bool xdp_add_to(PyObject *module, PyObject *engine_type)
{
    engine_class = Py_NewRef(engine_type);
    queue_class = PyType_FromSpec(&queue_spec);
    return queue_class && !PyModule_AddObjectRef(module, "XdpQueue", queue_class) && !PyModule_AddFunctions(module, functions);
}
