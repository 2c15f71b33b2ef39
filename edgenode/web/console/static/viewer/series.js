// The series of the strip. While one is on screen its list is kept fresh, since images arrive as it is read.

import { get, root } from "./page.js";

const RETRY_MS = 3000;

class Series {
  slices = []; // One for each frame of each instance: {id, key, study, image, frame, at}. `key` names its values.
  images = [];
  version = "";
  error = "";
  timer = null;

  constructor(link) {
    const { prior, count, ...facts } = link.dataset;
    Object.assign(this, facts, { link, prior: prior !== undefined, count: Number(count) });
  }

  get held() {
    return this.images.filter((image) => image.held).length;
  }

  // A stack opens in the middle, where the anatomy is; a cine loop opens at its start.
  get start() {
    return this.images.length > 8 ? this.slices.findIndex(({ image }) => image === this.images[this.images.length >> 1]) : 0;
  }

  follow(isShown, onChange) {
    const ask = async (background) => {
      if (!isShown()) return (this.timer = null);
      try {
        const reply = await get(`${this.study}/images?${new URLSearchParams({ series: this.uid, unless: this.version })}`, { background });
        if (reply.status === 200) this.take(await reply.json());
        this.error = "";
      } catch (error) {
        this.error = error.message;
      }
      this.timer = setTimeout(ask, this.error ? RETRY_MS : this.held < this.images.length ? 2000 : 15000, true);
      onChange();
    };
    this.timer ??= setTimeout(ask, 0, false);
  }

  take(listed) {
    Object.assign(this, listed);
    this.slices = this.images.flatMap((image) =>
      Array.from({ length: image.held && !image.video ? image.frames : 1 }, (_, frame) => ({
        id: `${image.digest}/${frame}`,
        key: `${image.source}/${frame}`,
        study: this.study,
        image,
        frame,
        at: image.at?.[frame],
      })),
    );
  }
}

export const allSeries = [...root.querySelectorAll(".strip [data-uid]")].map((link) => new Series(link));
