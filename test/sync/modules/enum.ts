enum Answer {
  Yes = 'Yes',
}

export const answer = async (): Promise<Answer> => Answer.Yes;
