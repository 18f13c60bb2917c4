/* Ending a block request, and turning a read or write into some. */
#include <sys/buf.h>
#include <sys/conf.h>
#include <sys/mutex.h>

caddr_t unmapped_buf = (caddr_t)8;
int unmapped_buf_allowed = 1;
uma_zone_t pbuf_zone = &(struct uma_zone){ .uz_type = { .ks_shortdesc = "pbuf" }, .uz_size = sizeof(struct buf) };

void
biodone(struct bio *bio)
{
	if (bio->bio_done != NULL && bio->bio_done != biodone) {
		bio->bio_done(bio);
		return;
	}
	struct mtx *lock = mtx_pool_find(mtxpool_sleep, bio);
	mtx_lock(lock);
	bio->bio_flags |= BIO_DONE;
	wakeup(bio);
	mtx_unlock(lock);
}

void
biofinish(struct bio *bio, const struct devstat *statistics __unused, int error)
{
	if (error != 0) {
		bio->bio_error = error;
		bio->bio_flags |= BIO_ERROR;
	}
	biodone(bio);
}

int
biowait(struct bio *bio, const char *wmesg)
{
	struct mtx *lock = mtx_pool_find(mtxpool_sleep, bio);

	mtx_lock(lock);
	while ((bio->bio_flags & BIO_DONE) == 0)
		msleep(bio, lock, PRIBIO, wmesg, 0);
	mtx_unlock(lock);
	if (bio->bio_error != 0)
		return (bio->bio_error);
	return ((bio->bio_flags & BIO_ERROR) != 0 ? EIO : 0);
}

int
physio(struct cdev *cdev, struct uio *uio, int flags __unused)
{
	size_t most = cdev->si_iosize_max > 0 ? (size_t)imin(cdev->si_iosize_max, MAXPHYS) : DFLTPHYS;

	for (struct iovec *iov = uio->uio_iov; iov != uio->uio_iov + uio->uio_iovcnt; iov++) {
		while (iov->iov_len != 0) {
			long len = (long)MIN(iov->iov_len, most);
			struct bio bio = { .bio_cmd = uio->uio_rw == UIO_READ ? BIO_READ : BIO_WRITE,
				.bio_dev = cdev, .bio_offset = uio->uio_offset, .bio_length = len,
				.bio_bcount = len, .bio_data = iov->iov_base };

			cdev->si_devsw->d_strategy(&bio);
			int error = biowait(&bio, "physio");
			long done = len - bio.bio_resid;
			if (error != 0 || done == 0)
				return (error);
			iov->iov_base = (char *)iov->iov_base + done;
			iov->iov_len -= (size_t)done;
			uio->uio_offset += done;
			uio->uio_resid -= done;
		}
	}
	return (0);
}
