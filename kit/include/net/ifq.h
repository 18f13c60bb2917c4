/* An interface's queues of frames to send. There is no ALTQ. */
#ifndef BUSDMA_KIT_NET_IFQ_H
#define BUSDMA_KIT_NET_IFQ_H

#include <sys/buf_ring.h>
#include <sys/mbuf.h>

struct ifqueue {
	struct mbuf *ifq_head, *ifq_tail;
	int ifq_len, ifq_maxlen, ifq_drv_maxlen;
	struct mtx ifq_mtx;
};

#define IFQ_MAXLEN 50
static const int ifqmaxlen __unused = IFQ_MAXLEN;

/* 0; or ENOBUFS, and the frame is freed. */
int busdma_kit_ifq_append(struct ifqueue *queue, struct mbuf *m);
void busdma_kit_ifq_prepend(struct ifqueue *queue, struct mbuf *m);
struct mbuf *busdma_kit_ifq_take(struct ifqueue *queue);
void busdma_kit_ifq_purge(struct ifqueue *queue);

#define IFQ_ENQUEUE(queue, m, error) ((error) = busdma_kit_ifq_append(queue, m))
#define IFQ_DEQUEUE(queue, m) ((m) = busdma_kit_ifq_take(queue))
#define IFQ_IS_EMPTY(queue) (__atomic_load_n(&(queue)->ifq_len, __ATOMIC_RELAXED) == 0)
#define IFQ_PURGE busdma_kit_ifq_purge
#define IFQ_SET_MAXLEN(queue, len) ((queue)->ifq_maxlen = (len))
#define IFQ_SET_READY(queue) ((void)(queue))
#define IFQ_DRV_DEQUEUE IFQ_DEQUEUE
#define IFQ_DRV_IS_EMPTY IFQ_IS_EMPTY
#define IFQ_DRV_PREPEND busdma_kit_ifq_prepend
#define IFQ_DRV_PURGE IFQ_PURGE
#define IF_DEQUEUE IFQ_DEQUEUE
#define IF_PREPEND IFQ_DRV_PREPEND
#define ALTQ_IS_ENABLED(queue) 0

/* A driver's own rings. This frees a frame that does not fit. */
int drbr_enqueue(struct ifnet *ifp, struct buf_ring *ring, struct mbuf *m);
void drbr_flush(struct ifnet *ifp, struct buf_ring *ring);
#define drbr_dequeue(ifp, ring) ((void)(ifp), (struct mbuf *)buf_ring_dequeue_sc(ring))
#define drbr_peek(ifp, ring) ((void)(ifp), (struct mbuf *)buf_ring_peek(ring))
#define drbr_advance(ifp, ring) ((void)(ifp), buf_ring_advance_sc(ring))
#define drbr_putback(ifp, ring, m) ((void)(ifp), buf_ring_putback_sc(ring, m))
#define drbr_empty(ifp, ring) ((void)(ifp), buf_ring_empty(ring))
#define drbr_inuse(ifp, ring) ((void)(ifp), buf_ring_count(ring))
#define drbr_needs_enqueue(ifp, ring) (!drbr_empty(ifp, ring))

#endif
