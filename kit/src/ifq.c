/* An interface's queues of frames to send. */
#include <net/ifq.h>

int
busdma_kit_ifq_append(struct ifqueue *queue, struct mbuf *m)
{
	mtx_lock(&queue->ifq_mtx);
	bool fits = queue->ifq_len < queue->ifq_maxlen;
	if (fits) {
		m->m_nextpkt = NULL;
		*(queue->ifq_len++ == 0 ? &queue->ifq_head : &queue->ifq_tail->m_nextpkt) = m;
		queue->ifq_tail = m;
	}
	mtx_unlock(&queue->ifq_mtx);
	if (!fits)
		m_freem(m);
	return (fits ? 0 : ENOBUFS);
}

void
busdma_kit_ifq_prepend(struct ifqueue *queue, struct mbuf *m)
{
	mtx_lock(&queue->ifq_mtx);
	m->m_nextpkt = queue->ifq_head;
	queue->ifq_head = m;
	if (queue->ifq_len++ == 0)
		queue->ifq_tail = m;
	mtx_unlock(&queue->ifq_mtx);
}

struct mbuf *
busdma_kit_ifq_take(struct ifqueue *queue)
{
	mtx_lock(&queue->ifq_mtx);
	struct mbuf *m = queue->ifq_head;
	if (m != NULL) {
		queue->ifq_head = m->m_nextpkt;
		queue->ifq_len--;
		m->m_nextpkt = NULL;
	}
	mtx_unlock(&queue->ifq_mtx);
	return (m);
}

void
busdma_kit_ifq_purge(struct ifqueue *queue)
{
	for (struct mbuf *m; (m = busdma_kit_ifq_take(queue)) != NULL;)
		m_freem(m);
}

int
drbr_enqueue(struct ifnet *ifp __unused, struct buf_ring *ring, struct mbuf *m)
{
	int error = buf_ring_enqueue(ring, m);

	if (error != 0)
		m_freem(m);
	return (error);
}

void
drbr_flush(struct ifnet *ifp __unused, struct buf_ring *ring)
{
	for (struct mbuf *m; (m = buf_ring_dequeue_sc(ring)) != NULL;)
		m_freem(m);
}
